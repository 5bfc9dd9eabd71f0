from django.contrib import admin
from django.contrib.staticfiles.views import serve
from django.http import HttpResponse
from django.urls import path

from demo_project.storefront import views

urlpatterns = [
    path("", views.home, name="home"),
    path("all/", views.top_hundred, name="top-hundred"),
    path("category/<slug:slug>/", views.category, name="category"),
    path("product/<int:pk>/", views.product, name="product"),
    path("product/<int:pk>/buy/", views.buy, name="buy"),
    path("search/", views.search, name="search"),
    path("orders/", views.orders, name="orders"),
    path("admin/", admin.site.urls),
    path("favicon.ico", lambda request: HttpResponse(status=204)),  # The admin's pages name no icon.
    # The demo listens only on loopback, and has no web server in front of it.
    path("static/<path:path>", serve, {"insecure": True}),
]
