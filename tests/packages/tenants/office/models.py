from django.db import models


class Memo(models.Model):
    """Each tenant has a table of this name."""

    text = models.CharField(max_length=50)
