# These are projects with settings of their own, which test_packages.py runs in other processes.
collect_ignore = ["patchers", "tenants", "zoo"]
