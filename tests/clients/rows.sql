-- Ines sees Alder whole and Birch without its credit. Cedar and its employee are hidden from her.
DELETE FROM employee;
DELETE FROM company;
DELETE FROM salary;
INSERT INTO company VALUES
    (1, 'Alder', 1, 1, 100, 'customer', '{wood,north}', '{"size": 5}'),
    (2, 'Birch', 2, 1, 200, 'lead', '{wood}', '{"size": 50}'),
    (3, 'Cedar', 3, 2, 300, 'lead', '{wood}', '{"size": 500}');
INSERT INTO employee VALUES (1, 1, 'Åse'), (2, 2, 'Bo'), (3, 2, 'Britt'), (4, 3, 'Cato');
ALTER TABLE employee ALTER id RESTART WITH 10;
INSERT INTO salary VALUES (1, 900);
