import pytest
from django.utils import translation

from tests.packages.zoo.models import Pen, Sign
from tests.support.queries import refreshed, warm


@pytest.fixture(autouse=True)
def signs(pen):
    Sign.objects.create(pk=1, text_en="Bear", text_de="Bär", pen=pen)
    Sign.objects.create(pk=2, text_en="Ape", text_de="Menschenaffe", pen=pen)
    Sign.objects.create(pk=3, text_en="Gnu", pen=pen)


def in_language(language, read):
    return translation.override(language)(read)


READS = {
    "get": (lambda: Sign.objects.get(pk=1).text, "Bear", "Bär"),
    "fallback": (lambda: Sign.objects.get(pk=3).text, "Gnu", "Gnu"),
    "get by text": (lambda: Sign.objects.get(text__startswith="B").text, "Bear", "Bär"),
    "filter": (lambda: Sign.objects.filter(text="Bär").count(), 0, 1),
    "no rewrite": (lambda: Sign.objects.rewrite(False).filter(text="Bear").count(), 1, 1),
    "order_by": (lambda: [s.pk for s in Sign.objects.filter(pk__lt=3).order_by("text")], [2, 1], [1, 2]),
    "only": (lambda: Sign.objects.only("text").get(pk=2).text, "Ape", "Menschenaffe"),
    "values": (lambda: Sign.objects.values("text").get(pk=1), {"text": "Bear"}, {"text": "Bär"}),
    "values_list": (
        lambda: list(Sign.objects.order_by("pk").values_list("text", flat=True)),
        ["Bear", "Ape", "Gnu"],
        ["Bär", "Menschenaffe", "Gnu"],
    ),
    "reverse": (lambda: Pen.objects.get().signs.filter(text="Ape").exists(), True, False),
}


@pytest.mark.parametrize(("read", "english", "german"), READS.values(), ids=READS)
def test_each_language_gets_its_own_answer(read, english, german):
    for _ in range(2):
        assert warm(in_language("en", read)) == english
        assert warm(in_language("de", read)) == german


@pytest.mark.parametrize("language", ["en", "de"])
def test_instances_cached_in_one_language_are_whole_in_the_other(language):
    warm(Sign.objects.order_by("pk"))
    sign = warm(in_language(language, lambda: list(Sign.objects.order_by("pk"))))[0]
    assert (sign.text_en, sign.text_de) == ("Bear", "Bär")


def test_a_write_in_one_language_leaves_the_other():
    def text():
        return Sign.objects.get(pk=1).text

    with refreshed(in_language("de", text)), translation.override("de"):
        Sign.objects.filter(pk=1).update(text="Braunbär")
    assert warm(in_language("en", text)) == "Bear"
