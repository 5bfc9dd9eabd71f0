from django.core import checks


def warning(id: str, message: str, hint: str) -> checks.CheckMessage:
    return checks.Warning(message, hint, id=f"django_l2cache.{id}")
