import pytest
import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session, joinedload, selectinload, subqueryload


def engine_for(url):
    return sa.create_engine(url.replace("postgresql:", "postgresql+psycopg:"))


@pytest.fixture(scope="module")
def engine(site):
    engine = engine_for(site.url)
    yield engine
    engine.dispose()


@pytest.fixture(scope="module")
def model(engine):
    base = automap_base()
    base.prepare(autoload_with=engine)
    # No default shows in the catalog, so SQLAlchemy must be told that the key is filled in.
    base.classes.company.__table__.c.id.server_default = sa.FetchedValue()
    sa.orm.configure_mappers()
    yield base.classes


@pytest.fixture
def session(engine):
    with Session(engine) as session:
        yield session


def test_reflects_what_a_direct_connection_does(site, engine):
    def definitions(engine):
        metadata = sa.MetaData()
        metadata.reflect(engine)
        tables = metadata.sorted_tables
        return [(str(sa.schema.CreateTable(t).compile(engine)), t.comment, len(t.indexes)) for t in tables]

    direct = engine_for(site.direct_url)
    assert definitions(engine) == definitions(direct)
    assert len(definitions(direct)) == 5
    direct.dispose()


@pytest.mark.parametrize("load", [joinedload, selectinload, subqueryload])
def test_loads_related_rows(session, model, load):
    company = model.company
    query = sa.select(company).options(load(company.employee_collection)).order_by(company.id).limit(5)
    found = [(c.name, c.credit, len(c.employee_collection)) for c in session.scalars(query).unique()]
    assert found == [("Alder", 100, 1), ("Birch", None, 2)]


def test_groups_by_the_key(session, model):
    company = model.company
    query = sa.select(company, sa.func.count()).join(model.employee).group_by(company.id).order_by(company.id)
    assert [(found.name, staff) for found, staff in session.execute(query)] == [("Alder", 1), ("Birch", 2)]


def test_saving_a_row_keeps_its_masked_cell(session, model, site):
    birch = session.get(model.company, 2, with_for_update={"key_share": True})
    birch.name = "Silver Birch"
    sa.orm.attributes.flag_modified(birch, "credit")
    session.commit()
    assert site.stored("SELECT name, credit FROM company WHERE id = 2") == [("Silver Birch", 200)]


def test_adds_a_family_of_rows(session, model, site):
    staff = [model.employee(name=name) for name in ("Eva", "Finn")]
    session.add_all(model.company(name=name, owner_id=1) for name in ("Fir", "Gum"))
    session.add(model.company(name="Elm", owner_id=1, employee_collection=staff))
    session.commit()
    added = (
        "SELECT c.name, count(e) FROM company c LEFT JOIN employee e ON company_id = c.id WHERE c.id >= 500"
    )
    assert site.stored(f"{added} GROUP BY 1 ORDER BY 1") == [("Elm", 2), ("Fir", 0), ("Gum", 0)]


def test_an_upsert_reaches_only_her_rows(session, model, site):
    def upsert(key):
        new = insert(model.company).values(id=key, name="Renamed", owner_id=1)
        session.execute(new.on_conflict_do_update(index_elements=["id"], set_={"name": new.excluded.name}))
        session.commit()

    upsert(1)
    with pytest.raises(sa.exc.ProgrammingError, match="InsufficientPrivilege"):
        upsert(3)
    assert site.stored("SELECT name FROM company ORDER BY id") == [("Renamed",), ("Birch",), ("Cedar",)]
