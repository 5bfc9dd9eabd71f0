from contextlib import contextmanager
from unittest import mock

from django.db import connections

import django_l2cache
from django_l2cache.stores.postgres import wire
from tests.support.checks import messages
from tests.support.databases import install_triggers
from tests.testapp.models import Author, Counter


def age(key=1):
    return lambda: Author.objects.get(pk=key).age


def counter(alias, key=1):
    return lambda: Counter.objects.using(alias).get(pk=key).value


def set_age(years, key=1):
    return f"UPDATE testapp_author SET age = {years} WHERE id = {key}"


def set_counter(value, key=1):
    return f"UPDATE testapp_counter SET value = {value} WHERE id = {key}"


def repeated(count, statement):
    """SQL that commits a statement so many times. It may use the number `n`."""
    return f"DO $$BEGIN FOR n IN 1..{count} LOOP {statement}; COMMIT; END LOOP; END$$"


def bypasses():
    return django_l2cache.stats()["library"].bypasses


@contextmanager
def round_trips():
    """Yield a list that collects the store's catch-ups."""
    sent, value_of = [], wire._value_of

    def note(connection, sql):
        if "l2cache_catch_up" in sql:
            sent.append(sql)
        return value_of(connection, sql)

    with mock.patch.object(wire, "_value_of", note):
        yield sent


def log_in_as(role):
    connections["primary"].close()
    connections["primary"].settings_dict["USER"] = role


def install_as(role):
    usual = connections["primary"].settings_dict["USER"]
    log_in_as(role)
    install_triggers("primary")
    log_in_as(usual)


def warnings():
    """Return the warnings about the store. The tests' own servers have no table for leases."""
    found = messages(databases=["primary"])
    return {code: text for code, text in found.items() if "lease" not in text}
