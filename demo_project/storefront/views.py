"""The shop's pages. Their queries are plain Django; one report and one fragment are cached as such."""

from django.core.paginator import Paginator
from django.db import transaction
from django.db.models import Avg, Count, F, Sum
from django.forms import modelform_factory
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.http import require_POST

from demo_project.catalog.models import Category, Product
from demo_project.orders.models import Customer, Order, OrderLine
from demo_project.reviews.models import Review
from django_l2cache import cached

ReviewForm = modelform_factory(Review, fields=["rating", "text"])

ORDERINGS = {"name": "name", "price": "price", "rating": F("rating").desc(nulls_last=True)}


def rated_products():
    return Product.objects.select_related("category", "brand").annotate(
        rating=Avg("reviews__rating"), review_count=Count("reviews")
    )


def best_rated():
    return rated_products().filter(review_count__gt=0).order_by("-rating", "-review_count", "pk")


@cached("orders")
def revenue_by_category():
    rows = list(
        OrderLine.objects.values(name=F("product__category__name"))
        .annotate(revenue=Sum(F("price") * F("quantity")))
        .order_by("-revenue")
    )
    total = sum(row["revenue"] for row in rows)
    return [{**row, "share": round(100 * row["revenue"] / total)} for row in rows]


def show(request, template, **context):
    return render(request, f"storefront/{template}.html", {"categories": Category.objects.all(), **context})


def show_listing(request, title, products):
    sort = request.GET.get("sort")
    if sort not in ORDERINGS:
        sort = "name"
    page = Paginator(products.order_by(ORDERINGS[sort], "pk"), 24).get_page(request.GET.get("page"))
    return show(request, "listing", title=title, page=page, sort=sort, orderings=ORDERINGS)


def home(request):
    return show(
        request,
        "home",
        product_count=Product.objects.count(),
        best_rated=best_rated()[:8],
        newest=rated_products().order_by("-added", "pk")[:8],
    )


def top_hundred(request):
    return show(request, "top_hundred", products=best_rated()[:100])


def category(request, slug):
    category = get_object_or_404(Category, slug=slug)
    return show_listing(request, category.name, rated_products().filter(category=category))


def search(request):
    # PostgreSQL refuses NUL in a string.
    words = request.GET.get("q", "").replace("\0", "").strip()[:100]
    return show_listing(request, f"Results for “{words}”", rated_products().filter(name__icontains=words))


def product(request, pk):
    product = get_object_or_404(Product, pk=pk)
    form = ReviewForm(request.POST if request.method == "POST" else None, instance=Review(product=product))
    if form.is_valid():
        form.save()
        return redirect(product)
    return show(
        request,
        "product",
        product=product,
        form=form,
        reviews=product.reviews.all()[:10],
        summary=product.reviews.aggregate(rating=Avg("rating"), count=Count("pk")),
        similar=rated_products().filter(category=product.category_id).exclude(pk=pk).order_by("pk")[:4],
    )


@require_POST
@transaction.atomic
def buy(request, pk):
    product = get_object_or_404(Product, pk=pk)
    guest, _ = Customer.objects.get_or_create(email="guest@example.com", defaults={"city": "Online"})
    guest.orders.create().lines.create(product=product, price=product.price)
    return redirect("orders")


def orders(request):
    return show(
        request,
        "orders",
        orders=Order.objects.prefetch_related("lines__product")[:15],
        revenue=revenue_by_category(),
        cities=Order.objects.values(name=F("customer__city")).annotate(count=Count("pk")).order_by("-count"),
    )
