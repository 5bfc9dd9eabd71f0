"""A Celery application on the demo shop, whose one task works until its soft time limit ends it."""

import os
import sys
from itertools import count

import django
from celery import Celery
from celery.exceptions import SoftTimeLimitExceeded
from django.apps import apps
from django.db import connection, transaction
from django.db.models import F

app = Celery(broker=os.environ["WORKER_BROKER"], backend=os.environ["WORKER_BROKER"])
own_keys = {"global_keyprefix": os.environ["WORKER_PREFIX"]}
app.conf.update(broker_transport_options=own_keys, result_backend_transport_options=own_keys)
django.setup()


@app.task(name="work", soft_time_limit=0.1, time_limit=50)
def work(reads_per_write):
    products, dropped = apps.get_model("catalog.Product").objects, []
    sys.unraisablehook = dropped.append  # Python itself drops an exception that strikes a finalizer.
    try:
        for number in count():
            if dropped:
                return "arrived"
            if number % reads_per_write:
                products.get(pk=1)
            else:
                with transaction.atomic():
                    products.filter(pk=1).update(price=F("price") + 1)
    except SoftTimeLimitExceeded:
        return "arrived"
    finally:
        connection.close()  # The limit may have struck inside atomic() itself.
        del django.db.connections["default"]
