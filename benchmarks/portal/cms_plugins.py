from cms.plugin_base import CMSPluginBase
from cms.plugin_pool import plugin_pool


@plugin_pool.register_plugin
class ContactForm(CMSPluginBase):
    render_template = "portal/form.html"
    cache = False  # Or django CMS would give every visitor the first one's CSRF token.
