import pytest

import platterfs
from tests.client.web.browser import chromium, serve


@pytest.fixture(scope="package")
def browser():
    """Playwright's event loop holds this thread meanwhile, so no test here may be a coroutine."""
    with chromium() as shared:
        yield shared


@pytest.fixture
def visit(browser):
    """Opens a stack's page. The test fails if it logs an error, or asks elsewhere for anything."""
    context = browser.new_context(viewport={"width": 1280, "height": 720})
    context.set_default_timeout(30_000)
    servers, faults, asked = [], [], []
    context.on("weberror", lambda error: faults.append(error.error))
    context.on("console", lambda message: faults.append(message.text))
    context.on("request", lambda request: asked.append(request.url))

    def open_page(stack, *arguments):
        servers.append(serve(stack, *arguments))
        page = context.new_page()
        page.goto(servers[-1].address)
        page.locator("#status", has_not_text="Connecting").wait_for()
        return page

    yield open_page
    context.close()
    assert [server.stop() for server in servers] == [0] * len(servers)
    assert faults == []
    roots = tuple(server.address.partition("?")[0] for server in servers)
    assert asked and all(address.startswith(roots) for address in asked)


@pytest.fixture
def fs(stack):
    with platterfs.connect(stack.socket) as client:
        yield client
