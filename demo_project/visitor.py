"""An HTTP client for a running shop, which keeps cookies and can post its forms."""

from urllib.parse import urlencode
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener


class Visitor:
    def __init__(self, url):
        self.url = url.rstrip("/")
        self.cookies = HTTPCookieProcessor()
        self.opener = build_opener(ProxyHandler({}), self.cookies)

    def open(self, path, form=None):
        """Return the page's text. With a form, POST it: open a page that has one first."""
        body = None
        if form is not None:
            token = next(c.value for c in self.cookies.cookiejar if c.name == "csrftoken")
            body = urlencode({**form, "csrfmiddlewaretoken": token}).encode()
        with self.opener.open(self.url + path, body, timeout=60) as response:
            return response.read().decode()
