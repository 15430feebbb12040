"""The routes: thin, one router a resource."""
