from django.contrib import admin

from demo_project.catalog.models import Brand, Category, Product

admin.site.register([Brand, Category])


@admin.register(Product)
class ProductAdmin(admin.ModelAdmin):
    list_display = ["name", "sku", "category", "brand", "price"]
    list_editable = ["price"]
    list_filter = ["category"]
    search_fields = ["name", "sku"]
