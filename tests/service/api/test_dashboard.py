from importlib.resources import files

import httpx

from tests.signals import assert_problem


def test_the_page_needs_no_token_and_has_a_strict_policy(start_server):
    server = start_server("--token", "secret")
    for path, media_type in [
        ("/", "text/html"),
        ("/dashboard/views/stream.js", "text/javascript"),
        ("/dashboard/styles/theme.css", "text/css"),
        ("/favicon.ico", "image/svg+xml"),
    ]:
        response = server.http.get(path).raise_for_status()
        assert response.headers["content-type"].startswith(media_type)
        policy = response.headers["content-security-policy"]
        assert "default-src 'none'" in policy
        assert "unsafe" not in policy
    for path in ("/dashboard/nothing.js", "/dashboard/%2e%2e/config.py", "/dashboard/views"):
        assert_problem(server.http.get(path), 404, "not_found")


def test_the_chart_library_comes_from_its_package_compressed_and_cacheable(server):
    path = "/dashboard/plotly.min.js"
    installed = (files("plotly") / "package_data" / "plotly.min.js").read_bytes()
    response = server.http.get(path)
    assert response.content == installed
    assert response.num_bytes_downloaded < len(installed) / 2
    for refusal in ("identity", "gzip;q=0, br"):
        plain = server.http.get(path, headers={"Accept-Encoding": refusal})
        assert plain.num_bytes_downloaded == len(installed)
    again = server.http.get(path, headers={"If-None-Match": response.headers["etag"]})
    assert (again.status_code, again.content) == (304, b"")


def test_a_bare_prefix_leads_to_the_page(start_server):
    server = start_server("--root-path", "/cusum")
    response = httpx.get(server.url, follow_redirects=True, trust_env=False)
    assert (response.status_code, response.url.path) == (200, "/cusum/")
