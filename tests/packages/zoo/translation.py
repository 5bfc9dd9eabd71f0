from modeltranslation.translator import TranslationOptions, register

from tests.packages.zoo.models import Sign


@register(Sign)
class SignOptions(TranslationOptions):
    fields = ("text",)
