-- Loads the sample CRM for a login that is no superuser.
\getenv password POSTGRES_PASSWORD
CREATE ROLE app LOGIN CREATEROLE PASSWORD :'password';
CREATE DATABASE crm OWNER app;
\connect crm app
\include /schema/crm.sql
\include /schema/data.sql
