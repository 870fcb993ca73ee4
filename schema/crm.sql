-- The demo's database: the main tables of SuperOffice CRM, under their real names, with their
-- most used columns. Unlike the original it declares most of its keys, and has NULL for "none".

CREATE TABLE sequence (
    id integer PRIMARY KEY,  -- the table's number plus 10
    next_id integer NOT NULL,
    tablename varchar(255) NOT NULL UNIQUE,
    tablenumber integer NOT NULL UNIQUE);
CREATE TABLE registry (
    id integer PRIMARY KEY, reg_id integer NOT NULL UNIQUE, name varchar(255), value varchar(255));

-- Users, their groups and their roles

CREATE TABLE usergroup (
    usergroup_id integer PRIMARY KEY, name varchar(239) NOT NULL, rank smallint,
    tooltip varchar(254), deleted smallint NOT NULL DEFAULT 0);
CREATE TABLE ejuser (
    id integer PRIMARY KEY, loginname varchar(63) NOT NULL UNIQUE, firstname varchar(127),
    lastname varchar(127), email varchar(255), status smallint NOT NULL DEFAULT 1);
CREATE TABLE associate (
    associate_id integer PRIMARY KEY, name varchar(239) NOT NULL UNIQUE, person_id integer,
    group_idx integer REFERENCES usergroup, type smallint NOT NULL DEFAULT 0,
    deleted smallint NOT NULL DEFAULT 0, ejuserid integer REFERENCES ejuser);
CREATE TABLE usergrouplink (
    usergrouplink_id integer PRIMARY KEY, assoc_id integer NOT NULL REFERENCES associate,
    usergroup_id integer NOT NULL REFERENCES usergroup,
    validfrom timestamp NOT NULL DEFAULT '-infinity', validto timestamp NOT NULL DEFAULT 'infinity');
CREATE TABLE role (role_id integer PRIMARY KEY, name varchar(239) NOT NULL UNIQUE);
CREATE TABLE userrolelink (
    userrolelink_id integer PRIMARY KEY, associate_id integer NOT NULL UNIQUE REFERENCES associate,
    role_id integer NOT NULL REFERENCES role);
CREATE TABLE visiblefor (
    visiblefor_id integer PRIMARY KEY, tableid integer NOT NULL, recordid integer NOT NULL,
    forall smallint NOT NULL DEFAULT 0, forgroupid integer NOT NULL DEFAULT 0,
    forassocid integer NOT NULL DEFAULT 0, UNIQUE (tableid, recordid));

-- Companies (a "contact" is a company) and people

CREATE TABLE category (
    category_id integer PRIMARY KEY, name varchar(239) NOT NULL, rank smallint,
    tooltip varchar(254), deleted smallint NOT NULL DEFAULT 0);
CREATE TABLE business (
    business_id integer PRIMARY KEY, name varchar(239) NOT NULL, rank smallint,
    tooltip varchar(254), deleted smallint NOT NULL DEFAULT 0);
CREATE TABLE contact (
    contact_id integer PRIMARY KEY, name varchar(219) NOT NULL, department varchar(219),
    number1 varchar(49), number2 varchar(49), orgnr varchar(49),
    associate_id integer REFERENCES associate, group_id integer REFERENCES usergroup,
    business_idx integer REFERENCES business, category_idx integer REFERENCES category,
    xstop boolean NOT NULL DEFAULT false, deleteddate timestamp,
    registered timestamp NOT NULL DEFAULT localtimestamp(0));
CREATE TABLE person (
    person_id integer PRIMARY KEY, contact_id integer REFERENCES contact,
    firstname varchar(99), lastname varchar(99), title varchar(239),
    associate_id integer REFERENCES associate, group_id integer REFERENCES usergroup,
    retired smallint NOT NULL DEFAULT 0, deleteddate timestamp,
    registered timestamp NOT NULL DEFAULT localtimestamp(0));
ALTER TABLE associate ADD FOREIGN KEY (person_id) REFERENCES person;

-- In these two, owner_id is a person's if the type is 16384 or more, and otherwise a company's.
CREATE TABLE address (
    address_id integer PRIMARY KEY, owner_id integer NOT NULL, atype_idx smallint NOT NULL,
    address1 varchar(79), zipcode varchar(11), city varchar(79), UNIQUE (owner_id, atype_idx));
CREATE TABLE phone (
    phone_id integer PRIMARY KEY, owner_id integer NOT NULL, ptype_idx smallint NOT NULL,
    phone varchar(239) NOT NULL, rank smallint NOT NULL DEFAULT 1);
CREATE TABLE email (
    email_id integer PRIMARY KEY, person_id integer NOT NULL REFERENCES person ON DELETE CASCADE,
    email_address varchar(239) NOT NULL, rank smallint NOT NULL DEFAULT 1);

-- Projects, sales and the diary

CREATE TABLE projtype (
    projtype_id integer PRIMARY KEY, name varchar(239) NOT NULL, rank smallint,
    tooltip varchar(254), deleted smallint NOT NULL DEFAULT 0);
CREATE TABLE project (
    project_id integer PRIMARY KEY, name varchar(219) NOT NULL, project_number varchar(49),
    associate_id integer REFERENCES associate, group_id integer REFERENCES usergroup,
    done boolean NOT NULL DEFAULT false, enddate date, type_idx integer REFERENCES projtype);
CREATE TABLE projectmember (
    projectmember_id integer PRIMARY KEY,
    project_id integer NOT NULL REFERENCES project ON DELETE CASCADE,
    contact_id integer REFERENCES contact, person_id integer REFERENCES person);
CREATE TABLE sale (
    sale_id integer PRIMARY KEY, heading varchar(219) NOT NULL,
    amount numeric(14, 2), earning numeric(14, 2), saledate date,
    status smallint NOT NULL DEFAULT 1,  -- 1 open, 2 sold, 3 lost, 4 stalled
    probability smallint,
    associate_id integer REFERENCES associate, group_idx integer REFERENCES usergroup,
    contact_id integer REFERENCES contact, person_id integer REFERENCES person,
    project_id integer REFERENCES project,
    -- Fields that the firm has defined for itself.
    x_discount smallint NOT NULL DEFAULT 0, x_approved_by varchar(99));
CREATE TABLE appointment (
    appointment_id integer PRIMARY KEY,
    associate_id integer REFERENCES associate, group_idx integer REFERENCES usergroup,
    contact_id integer REFERENCES contact, person_id integer REFERENCES person,
    sale_id integer REFERENCES sale ON DELETE SET NULL, do_by timestamp, enddate timestamp,
    type smallint NOT NULL DEFAULT 1, status smallint NOT NULL DEFAULT 1, location varchar(254));
CREATE TABLE product (
    product_id integer PRIMARY KEY, code varchar(254) NOT NULL, description varchar(2047),
    quantityunit varchar(79), unitcost numeric(14, 2), unitlistprice numeric(14, 2));

-- A picture, with the key of what it shows.
CREATE TABLE binaryobject (
    binaryobject_id integer PRIMARY KEY, binarydata bytea,
    person_id integer UNIQUE REFERENCES person ON DELETE CASCADE,
    project_id integer UNIQUE REFERENCES project ON DELETE CASCADE,
    product_id integer UNIQUE REFERENCES product ON DELETE CASCADE,
    CHECK (num_nonnulls(person_id, project_id, product_id) = 1));

-- Customer service

CREATE TABLE ej_category (
    id integer PRIMARY KEY, parent_id integer REFERENCES ej_category,
    name varchar(64) NOT NULL, fullname varchar(255));
CREATE TABLE ticket (
    id integer PRIMARY KEY, title varchar(255) NOT NULL,
    created_at timestamp NOT NULL DEFAULT localtimestamp(0),
    owned_by integer REFERENCES ejuser, category integer REFERENCES ej_category,
    cust_id integer REFERENCES person, contact_id integer REFERENCES contact,
    status smallint NOT NULL DEFAULT 1);  -- 1 active, 2 closed, 3 postponed
CREATE TABLE ticket_customers (
    id integer PRIMARY KEY, ticket_id integer NOT NULL REFERENCES ticket ON DELETE CASCADE,
    customer_id integer NOT NULL REFERENCES person);
CREATE TABLE ej_message (
    id integer PRIMARY KEY, ticket_id integer NOT NULL REFERENCES ticket ON DELETE CASCADE,
    created_at timestamp NOT NULL DEFAULT localtimestamp(0), author varchar(255), body text);

CREATE INDEX ON person (contact_id);
CREATE INDEX ON phone (owner_id);
CREATE INDEX ON email (person_id);
CREATE INDEX ON sale (contact_id);
CREATE INDEX ON appointment (contact_id);
CREATE INDEX ON ticket (cust_id);
CREATE INDEX ON ticket_customers (ticket_id);
CREATE INDEX ON ej_message (ticket_id);
