from django.contrib import admin

from demo_project.orders.models import Customer, Order, OrderLine

admin.site.register(Customer)


class OrderLineInline(admin.TabularInline):
    model = OrderLine
    autocomplete_fields = ["product"]
    extra = 0


@admin.register(Order)
class OrderAdmin(admin.ModelAdmin):
    list_display = ["__str__", "customer", "status", "placed"]
    list_filter = ["status"]
    raw_id_fields = ["customer"]
    inlines = [OrderLineInline]
