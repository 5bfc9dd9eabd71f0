from django import template
from wagtail.models import Site

register = template.Library()


@register.simple_tag(takes_context=True)
def main_menu(context):
    root = Site.find_for_request(context["request"]).root_page
    return [(page, page.get_children().live().in_menu()) for page in root.get_children().live().in_menu()]


@register.simple_tag
def breadcrumbs(page):
    return page.get_ancestors(inclusive=True).filter(depth__gt=1)
