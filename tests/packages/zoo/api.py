from django.db.models import Count
from rest_framework import filters, pagination, routers, serializers, viewsets

from tests.testapp.models import Book, Publisher, Review


class ReviewSerializer(serializers.ModelSerializer):
    class Meta:
        model = Review
        fields = ["id", "stars"]


class BookSerializer(serializers.ModelSerializer):
    author_name = serializers.CharField(source="author.name", read_only=True)
    reviews = ReviewSerializer(many=True, read_only=True)

    class Meta:
        model = Book
        fields = ["id", "title", "price", "data", "author", "author_name", "tags", "reviews"]


class PublisherSerializer(serializers.ModelSerializer):
    book_count = serializers.IntegerField(read_only=True)

    class Meta:
        model = Publisher
        fields = ["id", "name", "book_count"]


class Books(viewsets.ModelViewSet):
    queryset = Book.objects.prefetch_related("tags", "reviews").order_by("id")
    serializer_class = BookSerializer
    pagination_class = pagination.LimitOffsetPagination
    filter_backends = [filters.SearchFilter, filters.OrderingFilter]
    search_fields = ["title", "tags__name"]
    ordering_fields = ["title", "author__age"]


class TwoAtATime(pagination.CursorPagination):
    ordering = "name"
    page_size = 2


class Publishers(viewsets.ModelViewSet):
    queryset = Publisher.objects.annotate(book_count=Count("books"))
    serializer_class = PublisherSerializer
    pagination_class = TwoAtATime


router = routers.SimpleRouter()
router.register("books", Books)
router.register("publishers", Publishers)
urlpatterns = router.urls
