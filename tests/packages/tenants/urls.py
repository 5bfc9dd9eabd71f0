from django.http import HttpResponse
from django.urls import path

from tests.packages.tenants.office.models import Memo

urlpatterns = [path("", lambda request: HttpResponse(Memo.objects.get(pk=1).text))]
