INSTALLED_APPS = ["benchmarks.store"]
TEMPLATES = [{"BACKEND": "django.template.backends.django.DjangoTemplates"}]
CACHED_MODELS = [f"store.{name}" for name in ("Category", "Tag", "Product", "Review", "Customer", "Order")]
