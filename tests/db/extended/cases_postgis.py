import inspect

import pytest
from django.contrib.gis.db import models
from django.contrib.gis.db.models import functions
from django.contrib.gis.geos import LineString, Point, Polygon
from django.contrib.gis.measure import D

from tests.db.extended.models import Place
from tests.support.queries import miss, refreshed, warm

BOX = Polygon.from_bbox((0, 0, 2, 2))
BOX.srid = 4326
POINT = Point(1, 1, srid=4326)
LOOKUP_VALUES = {
    **dict.fromkeys(["distance_gt", "distance_gte", "distance_lt", "distance_lte"], (POINT, D(km=5))),
    **dict.fromkeys(["isempty", "isvalid"], True),
    "dwithin": (POINT, 5),
    "relate": (BOX, "T********"),
    "geom_type": "POINT",
    "num_dimensions": 2,
}
FUNCTION_ARGUMENTS = {
    **dict.fromkeys(["Azimuth", "ClosestPoint", "Difference", "Distance"], ("at", POINT)),
    **dict.fromkeys(["GeometryDistance", "Intersection", "SymDifference", "Union"], ("at", POINT)),
    **dict.fromkeys(["Scale", "Translate"], ("at", 1, 2)),
    **dict.fromkeys(["Rotate", "SnapToGrid"], ("at", 1)),
    "Transform": ("at", 3857),
    "LineLocatePoint": ("path", POINT),
    "Length": ("path",),
    "FromWKB": (models.Value(bytes(POINT.wkb)),),
    "FromWKT": (models.Value(POINT.wkt),),
    "Area": (functions.Transform("at", 3857),),
    "Perimeter": (functions.Transform("at", 3857),),
}


@pytest.fixture(autouse=True)
def place(django_db_setup):
    Place.objects.all().delete()
    Place.objects.create(at=POINT, on_globe=POINT, path=LineString((0, 0), (2, 2)))


def of_geodjango(kinds):
    return sorted(name for name, kind in kinds.items() if kind.__module__.startswith("django.contrib.gis"))


@pytest.mark.parametrize("name", of_geodjango(models.PointField().get_lookups()))
def test_each_lookup(name):
    assert warm(Place.objects.filter(**{f"at__{name}": LOOKUP_VALUES.get(name, BOX)}).count) in (0, 1)


def test_each_function():
    kinds = dict(inspect.getmembers(functions, inspect.isclass))
    names = [name for name in of_geodjango(kinds) if issubclass(kinds[name], functions.GeoFuncMixin)]
    names = [name for name in [*names, "FromWKB", "FromWKT"] if not name.startswith(("GeoFunc", "GeomOut"))]
    assert len(names) > 30
    for name in names:
        expression = kinds[name](*FUNCTION_ARGUMENTS.get(name, ["at"]))
        assert len(warm(Place.objects.values_list(expression))) == 1, name


@pytest.mark.parametrize(
    "kind", [models.Collect, models.Extent, models.Extent3D, models.MakeLine, models.Union]
)
def test_each_aggregate(kind):
    Place.objects.create(at=Point(2, 2))
    assert warm(lambda: Place.objects.aggregate(found=kind("at")))["found"]


def test_geometries_that_differ_have_different_keys():
    def near(point):
        return Place.objects.filter(on_globe__dwithin=(point, D(m=1))).count

    assert warm(near(POINT)) == 1
    assert miss(near(Point(1, 1.001, srid=4326))) == 0
    assert miss(near(Point(1, 1, srid=3857))) == 0


def test_a_write_of_a_geometry_invalidates():
    with refreshed(Place.objects.filter(at__within=BOX).count):
        Place.objects.update(at=functions.Translate("at", 5, 5))
