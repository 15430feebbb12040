"""The store on PostgreSQL. Importing a module of this package imports psycopg."""
