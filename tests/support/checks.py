from django.core import checks


def messages(**kwargs):
    """Run the system checks, and map the short id of each of this package's to its text."""
    found = {}
    for message in checks.run_checks(tags=None if "databases" in kwargs else [checks.Tags.caches], **kwargs):
        package, _, short_id = (message.id or "").partition(".")
        if "l2cache" in package:
            assert message.hint, f"{message.id} has no hint"
            assert message.is_serious() == short_id.startswith("E")
            found[short_id] = f"{found.get(short_id, '')}{message.msg} {message.hint}\n"
    return found
