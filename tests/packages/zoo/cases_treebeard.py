"""Treebeard rewrites many rows for one change, and decides how from what it has just read."""

import pytest

from tests.packages.zoo.models import AdjacentTaxon, NestedTaxon, PathTaxon
from tests.support.queries import refreshed, warm

TREE = {"animals": {"birds": {"owls": {}, "parrots": {}}, "snakes": {}}, "plants": {}}


def bulk(tree):
    return [{"data": {"name": name}, "children": bulk(children)} for name, children in tree.items()]


@pytest.fixture(params=[PathTaxon, NestedTaxon, AdjacentTaxon])
def taxa(request, database):
    manager = request.param.objects
    manager.load_bulk(bulk(TREE))
    return manager


def outline(taxa):
    return " ".join("." * info["level"] + node.name for node, info in taxa.get_annotated_list())


def names(nodes):
    return [node.name for node in nodes]


def test_walking_the_tree(taxa):
    assert warm(lambda: outline(taxa)) == "animals .birds ..owls ..parrots .snakes plants"
    assert names(warm(lambda: taxa.get_ancestors(taxa.get(name="owls")))) == ["animals", "birds"]
    assert names(warm(lambda: taxa.get_children(taxa.get(name="animals")))) == ["birds", "snakes"]
    assert warm(lambda: taxa.get_descendant_count(taxa.get(name="animals"))) == 4


CHANGES = {
    "add_child": (
        lambda taxa, node: taxa.add_child(node("owls"), {"name": "barn"}),
        "animals .birds ..owls ...barn ..parrots .snakes plants",
    ),
    "add_sibling": (
        lambda taxa, node: taxa.add_sibling(node("birds"), "left", {"name": "fish"}),
        "animals .fish .birds ..owls ..parrots .snakes plants",
    ),
    "move": (
        lambda taxa, node: taxa.move(node("birds"), node("plants"), "last-child"),
        "animals .snakes plants .birds ..owls ..parrots",
    ),
    "delete": (lambda taxa, node: node("birds").delete(), "animals .snakes plants"),
}


@pytest.mark.parametrize(("change", "expected"), CHANGES.values(), ids=CHANGES)
def test_a_change_reaches_every_node_that_it_shifts(taxa, change, expected):
    keys = dict(taxa.values_list("name", "pk"))

    def each_by_primary_key():
        nodes = []
        for key in keys.values():
            try:
                nodes.append(taxa.get(pk=key))
            except taxa.model.DoesNotExist:
                nodes.append(None)
        return nodes

    warm(each_by_primary_key)
    with refreshed(lambda: outline(taxa), taxa.order_by("pk")):
        change(taxa, lambda name: taxa.get(pk=keys[name]))
    warm(each_by_primary_key)
    assert warm(lambda: outline(taxa)) == expected
