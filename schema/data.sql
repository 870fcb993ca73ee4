-- An invented firm that sells and services refrigeration along the Norwegian coast.

INSERT INTO registry VALUES (1, 235, 'Allow bypass', '0');

INSERT INTO usergroup (usergroup_id, name, rank) VALUES
    (1, 'Sales West', 1), (2, 'Sales North', 2), (3, 'Support', 3), (4, 'Administration', 4);
INSERT INTO role VALUES (1, 'sales'), (2, 'manager'), (3, 'support'), (4, 'administrator');
INSERT INTO ejuser (id, loginname, firstname, lastname) VALUES
    (1, 'sara', 'Sara', 'Lunde'), (2, 'erik', 'Erik', 'Myhre'), (3, 'nora', 'Nora', 'Isaksen'),
    (4, 'mona', 'Mona', 'Tveit'), (5, 'tom', 'Tom', 'Hauge'), (6, 'admin', 'Astrid', 'Dahl');
UPDATE ejuser SET email = loginname || '@kystkulde.example';
-- A user has the same id in both tables, so that one id owns sales and tickets alike.
INSERT INTO associate (associate_id, name, group_idx, ejuserid)
SELECT id, loginname, (ARRAY[1, 1, 2, 1, 3, 4])[id], id FROM ejuser;
INSERT INTO userrolelink SELECT id, id, (ARRAY[1, 1, 1, 2, 3, 4])[id] FROM ejuser;
INSERT INTO usergrouplink (usergrouplink_id, assoc_id, usergroup_id) VALUES (1, 4, 2);

INSERT INTO category (category_id, name, rank) VALUES
    (1, 'Customer', 1), (2, 'Prospect', 2), (3, 'Supplier', 3), (4, 'Partner', 4);
INSERT INTO business (business_id, name, rank) VALUES
    (1, 'Seafood', 1), (2, 'Retail', 2), (3, 'Hotels', 3), (4, 'Transport', 4), (5, 'Health', 5);

CREATE TEMPORARY TABLE firm (id, name, department, owner, business, category, street, zipcode, city) AS VALUES
    (1, 'Solvik Sjømat', 'Production', 1, 1, 1, 'Kaigaten 4', '5015', 'Bergen'),
    (2, 'Straume Dagligvare', NULL, 1, 2, 1, 'Torgveien 12', '5353', 'Straume'),
    (3, 'Hotell Fjordgløtt', 'Kitchen', 1, 3, 2, 'Strandgata 31', '5750', 'Odda'),
    (4, 'Vestkyst Termofrakt', 'Fleet', 2, 4, 1, 'Terminalveien 8', '4056', 'Tananger'),
    (5, 'Sunde Apotekservice', NULL, 2, 5, 2, 'Parkveien 2', '6003', 'Ålesund'),
    (6, 'Bakeriet på Holmen', NULL, 2, 2, 1, 'Holmen 1', '6900', 'Florø'),
    (7, 'Skreiværet Fiskemottak', 'Operations', 3, 1, 1, 'Moloveien 17', '8300', 'Svolvær'),
    (8, 'Nordlysstua Gjestehus', NULL, 3, 3, 2, 'Storgata 90', '9008', 'Tromsø'),
    (9, 'Ishavsbil Transport', 'Workshop', 3, 4, 1, 'Industriveien 5', '9600', 'Hammerfest'),
    (10, 'Kompressorhuset', 'Orders', 4, 4, 3, 'Verkstedgata 3', '7041', 'Trondheim');
INSERT INTO contact (contact_id, name, department, number1, number2, associate_id, group_id, business_idx, category_idx)
SELECT id, firm.name, department, upper(left(firm.name, 3)), 10000 + id, owner, group_idx, business, category
FROM firm JOIN associate ON associate_id = owner;
INSERT INTO address SELECT id, id, 1, street, zipcode, city FROM firm;
DROP TABLE firm;

INSERT INTO person (person_id, contact_id, firstname, lastname, title, associate_id, group_id)
SELECT id, contact_id, firstname, lastname, title, associate_id, group_id
FROM (VALUES
    (1, 1, 'Ingrid', 'Solvik', 'Managing director'), (2, 1, 'Pål', 'Rønning', 'Plant manager'),
    (3, 2, 'Amina', 'Warsame', 'Store manager'), (4, 3, 'Lars', 'Opedal', 'Head chef'),
    (5, 4, 'Kari', 'Vik', 'Fleet manager'), (6, 4, 'Tomasz', 'Nowak', 'Mechanic'),
    (7, 5, 'Linh', 'Tran', 'Pharmacist'), (8, 6, 'Øystein', 'Holm', 'Owner'),
    (9, 7, 'Ragnhild', 'Benjaminsen', 'Foreman'), (10, 7, 'Jonas', 'Ellingsen', 'Buyer'),
    (11, 8, 'Máret', 'Somby', 'Owner'), (12, 9, 'Geir', 'Pettersen', 'Workshop manager'),
    (13, 10, 'Silje', 'Aune', 'Account manager'), (14, 2, 'Henrik', 'Fjell', 'Buyer'),
    (15, 3, 'Elin', 'Bu', 'Hotel manager')
) people (id, contact_id, firstname, lastname, title) JOIN contact USING (contact_id);
-- Norwegian numbers never start with 0, so these ring nowhere.
INSERT INTO phone SELECT contact_id, contact_id, 1, '+47 0000 ' || 1000 + contact_id FROM contact;
INSERT INTO phone SELECT 100 + person_id, person_id, 16385, '+47 0000 ' || 2000 + person_id FROM person;
INSERT INTO phone SELECT 200 + person_id, person_id, 16389, '+47 0000 ' || 3000 + person_id FROM person;
INSERT INTO email
SELECT person_id, person_id, lower(translate(firstname, 'åØá', 'aoa') || '@' || number1) || '.example'
FROM person JOIN contact USING (contact_id);

INSERT INTO projtype (projtype_id, name, rank) VALUES (1, 'Upgrade', 1), (2, 'Campaign', 2);
INSERT INTO project VALUES
    (1, 'Switch to CO2 as refrigerant', 'P-101', 4, 1, false, current_date + 240, 1),
    (2, 'Winter cod season', 'P-102', 3, 2, false, current_date + 60, 2);
INSERT INTO projectmember VALUES (1, 1, 1, 2), (2, 1, 2, 3), (3, 2, 7, 9), (4, 2, 9, 12);

INSERT INTO sale (sale_id, heading, amount, earning, saledate, status, probability,
                  associate_id, group_idx, contact_id, person_id, project_id)
SELECT id, heading, amount, earning, current_date + days, status, probability,
       associate_id, group_id, contact_id, person_id, project
FROM (VALUES
    (1, 'Blast freezer', 840000, 151000, 30, 1, 70, 2, 1),
    (2, 'Dairy cabinets', 215000, 47000, -12, 2, 100, 3, 1),
    (3, 'Trailer cooling units', 560000, 95000, 45, 1, 50, 5, NULL),
    (4, 'Vaccine fridges', 98000, 26000, 20, 1, 30, 7, NULL),
    (5, 'Flake ice plant', 1250000, 212000, 14, 1, 80, 10, 2),
    (6, 'Van conversions', 330000, 59000, -30, 2, 100, 12, 2),
    (7, 'Walk-in cold room', 180000, 41000, 75, 4, 20, 4, NULL),
    (8, 'Dough retarder', 64000, 15000, -50, 3, 0, 8, NULL),
    (9, 'Minibars', 42000, 9000, 90, 1, 40, 11, NULL)
) sales (id, heading, amount, earning, days, status, probability, person_id, project)
JOIN person USING (person_id);

INSERT INTO appointment (appointment_id, associate_id, group_idx, contact_id, person_id, sale_id, do_by, enddate, location)
SELECT 120 + sale_id, associate_id, group_idx, contact_id, person_id, sale_id,
       saledate - 7 + time '10:00', saledate - 7 + time '11:30', city
FROM sale JOIN address ON owner_id = contact_id;

-- Erik keeps sale 4 to himself, and Nora shares appointment 125 only with her group.
INSERT INTO visiblefor VALUES (1, 13, 4, 0, 0, 2), (2, 9, 125, 0, 2, 0), (3, 13, 1, 1, 0, 0);

INSERT INTO product VALUES
    (1, 'BF-40', 'Blast freezer, 40 kW', 'each', 610000, 790000),
    (2, 'DC-250', 'Dairy cabinet, 2.5 m', 'each', 31000, 43000),
    (3, 'SRV', 'Service visit', 'hour', 690, 1250);

INSERT INTO ej_category VALUES
    (1, NULL, 'Service', 'Service'), (2, 1, 'Breakdown', 'Service/Breakdown'), (3, NULL, 'Billing', 'Billing');
INSERT INTO ticket
SELECT id, subject, localtimestamp(0) - id * interval '19 hours', owner, category, person_id, contact_id, status
FROM (VALUES
    (1, 'Freezer alarm at night', 5, 2, 2, 1), (2, 'Cabinet door will not seal', 5, 2, 3, 1),
    (3, 'Invoice sent twice', 1, 3, 1, 2), (4, 'Ice is too wet', 5, 1, 9, 3),
    (5, 'Yearly leak check', 5, 1, 6, 1)
) tickets (id, subject, owner, category, person_id, status) JOIN person USING (person_id);
INSERT INTO ticket_customers VALUES (1, 1, 2), (2, 1, 1), (3, 2, 3), (4, 3, 1), (5, 4, 9), (6, 5, 6);
INSERT INTO ej_message (id, ticket_id, author, body) VALUES
    (1, 1, 'Pål Rønning', 'The alarm went off at three, but the room held its temperature.'),
    (2, 1, 'Tom Hauge', 'That sounds like the door sensor. I will bring a new one on Thursday.'),
    (3, 3, 'Sara Lunde', 'The second invoice has been credited.');

INSERT INTO sequence
SELECT number + 10, 1000, name, number FROM (VALUES
    ('associate', 2), ('contact', 5), ('person', 6), ('address', 7), ('phone', 8), ('appointment', 9),
    ('project', 11), ('projectmember', 12), ('sale', 13), ('email', 55), ('usergroup', 59),
    ('usergrouplink', 60), ('business', 61), ('category', 64), ('product', 129), ('role', 191),
    ('userrolelink', 192), ('visiblefor', 196), ('registry', 253), ('ej_category', 257),
    ('ej_message', 258), ('ticket', 262), ('ticket_customers', 264), ('ejuser', 299),
    ('projtype', 66), ('binaryobject', 205)
) tables (name, number);
