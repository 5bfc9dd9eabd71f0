"""What the audit and `l2cache why` tell of pages while every hit is audited."""

from django.http import HttpResponse
from django.utils import timezone

from django_l2cache import stats
from django_l2cache.pages.explaining import explain_url


def test_the_timeout_of_the_whole_site_does_not_hide_a_global(real_site):
    state = {"text": "old"}
    (site := real_site()).serve(lambda request: HttpResponse(state["text"]), pages={"TIMEOUT": 3600}, AUDIT=1)
    assert [site.text() for _ in range(3)] == ["old"] * 3
    state["text"] = "new"
    assert site.text() == "new"
    assert (stats()["library"].audits, stats()["library"].mismatches) == (2, 1)


def test_the_timeout_of_the_whole_site_excuses_a_page_that_reads_the_clock(real_site):
    state = {"hour": "9"}

    def view(request):
        timezone.now()
        return HttpResponse(state["hour"])

    (site := real_site()).serve(view, pages={"TIMEOUT": 3600}, AUDIT=1)
    assert [site.text() for _ in range(3)] == ["9"] * 3
    state["hour"] = "10"
    assert site.text() == "10"
    assert (stats()["library"].audits, stats()["library"].mismatches) == (2, 0)


def test_why_lists_what_a_page_read(real_site):
    real_site().serve(lambda request: HttpResponse(request.GET["q"]), AUDIT=1)
    text = "\n".join(explain_url("/?q=1"))
    assert "Stored. The audit" in text and "query parameter q" in text
