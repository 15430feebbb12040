"""Puts the routes together."""

from importlib.metadata import version

from fastapi_offline import FastAPIOffline
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from service.api import (
    alarms,
    audit,
    backtests,
    exports,
    openapi,
    probes,
    readings,
    reports,
    samples,
    silences,
    streams,
    training,
)
from service.api.access import Access
from service.api.backend import Backend
from service.api.dashboard import install_dashboard
from service.api.errors import install_error_handlers
from service.api.gate import Gate

_DESCRIPTION = """
Takes a sensor array's samples and raises an alarm when a new correlated pattern appears.

OpenAPI cannot describe the WebSockets. `/streams/{id}/samples` takes a JSON text frame or a `.npy`
binary frame and sends one reply for each. `/alarms` and `/streams/{id}/alarms` send one event a
frame, and take `since` and `types` as their GET routes do.
"""


def build_app(backend: Backend, access: Access) -> ASGIApp:
    app = FastAPIOffline(
        title="subspace-cusum",
        version=version("subspace-cusum"),
        description=_DESCRIPTION,
        redoc_url=None,
        static_url="/docs/static",
        # Swagger UI would otherwise send the document's address to a public validator.
        swagger_ui_parameters={"validatorUrl": None},
        responses=openapi.problems(401, 403, 404, 422, 503),
        separate_input_output_schemas=False,
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
    )
    app.state.access = access
    live = samples, readings, streams, alarms, silences
    for module in (*live, training, exports, backtests, reports, audit, probes):
        app.include_router(module.router)
    install_dashboard(app)
    install_error_handlers(app)
    openapi.complete_document(app)
    gate = Gate(app, samples.post_samples_directly, backend, access)
    if not backend.config.allowed_origins:
        return gate
    return CORSMiddleware(
        gate,
        allow_origins=[origin.lower().rstrip("/") for origin in backend.config.allowed_origins],
        allow_methods=["*"],
        allow_headers=["authorization", "content-type", "content-encoding"],
        expose_headers=["retry-after"],
    )
