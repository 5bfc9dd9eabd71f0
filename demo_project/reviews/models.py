from django.db import models
from django.utils import timezone


class Review(models.Model):
    product = models.ForeignKey("catalog.Product", models.CASCADE, related_name="reviews")
    rating = models.PositiveSmallIntegerField(choices=[(n, "★" * n) for n in range(5, 0, -1)], default=5)
    text = models.CharField("your review", max_length=300)
    written = models.DateTimeField(default=timezone.now)

    class Meta:
        ordering = ["-written", "-pk"]

    def __str__(self):
        return self.text
