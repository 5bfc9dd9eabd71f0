from django.contrib import admin

from demo_project.reviews.models import Review


@admin.register(Review)
class ReviewAdmin(admin.ModelAdmin):
    list_display = ["text", "product", "rating", "written"]
    autocomplete_fields = ["product"]
