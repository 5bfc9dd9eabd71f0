"""The suite's settings for MariaDB, with the driver that L2CACHE_TEST_DRIVER names: pymysql or connector."""

import os

from tests.settings import *  # noqa: F403
from tests.settings import DATABASES

if os.environ["L2CACHE_TEST_DRIVER"] == "pymysql":
    import pymysql

    pymysql.install_as_MySQLdb()
    changes, options = {}, {}
else:
    changes, options = {"ENGINE": "mysql.connector.django"}, {"collation": "utf8mb4_general_ci"}

for database in DATABASES.values():
    database.update(changes)
    database["OPTIONS"] = {**database["OPTIONS"], **options}
