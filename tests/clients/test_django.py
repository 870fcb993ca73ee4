import io
from types import SimpleNamespace

import django
import pytest
from django.conf import settings
from django.core.management import call_command
from django.db import ProgrammingError, connections, models, transaction

import rig


@pytest.fixture(scope="module", autouse=True)
def project(site, server):
    def database(user, port, **options):
        login = {"USER": user, "PASSWORD": rig.PASSWORD, "HOST": rig.HOST, "PORT": port, "NAME": site.name}
        return login | {"ENGINE": "django.db.backends.postgresql", "OPTIONS": options}

    settings.configure(
        INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "django.contrib.sessions"],
        DATABASES={
            "default": database("ines", site.proxy.port),
            "bypass": database("admin", site.proxy.port, options=site.bypass),
            "direct": database(rig.OWNER, server.port),
        },
    )
    django.setup()
    yield
    connections.close_all()


@pytest.fixture(scope="module")
def model(project):
    class Company(models.Model):
        id = models.AutoField(primary_key=True)
        name = models.CharField(max_length=80)
        owner_id = models.IntegerField(null=True)
        team_id = models.IntegerField(null=True)
        credit = models.DecimalField(max_digits=10, decimal_places=2, null=True)
        profile = models.JSONField(null=True)

        class Meta:
            app_label, db_table, ordering = "contenttypes", "company", ("id",)

    class Employee(models.Model):
        id = models.AutoField(primary_key=True)
        company = models.ForeignKey(Company, models.CASCADE, related_name="staff")
        name = models.TextField()

        class Meta:
            app_label, db_table, ordering = "contenttypes", "employee", ("id",)

    return SimpleNamespace(companies=Company.objects, employees=Employee.objects, Company=Company)


def test_inspects_what_a_direct_connection_does():
    def inspected(database):
        output = io.StringIO()
        call_command("inspectdb", "company", "employee", database=database, stdout=output)
        return output.getvalue()

    assert "company = models.ForeignKey(Company" in inspected("direct")
    assert inspected("default") == inspected("direct")


def test_reads(model):
    companies = model.companies
    assert list(companies.values_list("name", "credit")) == [("Alder", 100), ("Birch", None)]
    assert [e.company.name for e in model.employees.select_related("company")] == ["Alder", "Birch", "Birch"]
    assert [len(c.staff.all()) for c in companies.prefetch_related("staff")] == [1, 2]
    assert [c.name for c in companies.filter(profile__size__gt=10, name__icontains="R")] == ["Birch"]
    assert [c.name for c in companies.exclude(staff__name="Bo").iterator()] == ["Alder"]
    assert not companies.filter(credit__gt=150).exists()


def test_aggregates(model):
    counted = model.companies.annotate(size=models.Count("staff")).order_by("id")
    assert [(company.name, company.size) for company in counted] == [("Alder", 1), ("Birch", 2)]
    assert model.companies.aggregate(total=models.Sum("credit")) == {"total": 100}


def test_saving_a_whole_row_keeps_its_masked_cell(model, site):
    with transaction.atomic():
        birch = model.companies.select_for_update(no_key=True).get(pk=2)
        birch.name = r"O''Birch \' & Co"
        birch.save()
    assert site.stored("SELECT name, credit FROM company WHERE id = 2") == [(birch.name, 200)]
    birch.credit = 1
    with pytest.raises(ProgrammingError):
        birch.save()


def test_bulk_writes(model, site):
    created = model.companies.bulk_create(model.Company(name=name, owner_id=1) for name in ("Elm", "Fir"))
    for company in created:
        company.credit = company.pk
    assert model.companies.bulk_update(created, ["credit"]) == 2
    assert site.stored("SELECT name FROM company WHERE credit = id ORDER BY name") == [("Elm",), ("Fir",)]


def test_get_or_create_and_a_cascading_delete(model, site):
    assert model.employees.get_or_create(company_id=1, name="Eva")[1]
    assert model.companies.filter(pk__in=[1, 3]).delete()[0] == 3
    assert site.stored("SELECT name FROM company ORDER BY id") == [("Birch",), ("Cedar",)]


def test_migrates_only_under_bypass(site):
    with pytest.raises(django.db.migrations.exceptions.MigrationSchemaMissing):
        call_command("migrate", verbosity=0)
    call_command("migrate", database="bypass", verbosity=0)
    assert site.stored("SELECT count(*) FROM auth_permission WHERE codename = 'add_user'") == [(1,)]
    call_command("migrate", "sessions", "zero", database="bypass", verbosity=0)
    assert site.stored("SELECT to_regclass('django_session')") == [(None,)]
