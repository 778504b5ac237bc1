"""Serve a ROM's page on loopback, from a thread."""

import asyncio
import concurrent.futures
import contextlib
import functools
import secrets
import threading
from typing import Any

import jax

from jaxrom.core.checks import require_count, require_type
from jaxrom.files.sources.run import extra
from jaxrom.rom.rom import Rom
from jaxrom.viewer import layout
from jaxrom.viewer.content import Content

_HOST = "127.0.0.1"
_REST = 0.15  # Seconds for which the sliders are still before the errors are worked out.


class Viewer:
    """A page that is being served. A notebook shows it.

    Attributes:
        url: its address, with a key that other users and sites do not know.
    """

    def __init__(self, rom: Rom, port: int) -> None:
        def module(name: str) -> Any:
            return extra(name, "view", "The viewer")

        self._key = secrets.token_hex()
        self._pending: asyncio.TimerHandle | None = None
        self._server = server = module("trame.app").get_server(self._key, client_type="vue3")
        # The program's own arguments are not trame's, and must not open it to the network.
        server.cli.parse_known_args = functools.partial(
            server.cli.parse_known_args, ["--authKey", self._key]
        )
        module("trame.widgets.vtk").initialize(server)
        server.enable_module(vtk := module("trame_vtk.modules.vtk"))
        mesh = functools.partial(vtk.get_helper(server).mesh, field_to_keep="values")
        self._content = content = Content(rom, mesh)
        server.state.update(
            (controls := content.first()) | content.fixed() | {"trame__title": "jaxrom"}
        )
        server.state.update(content.answered(server.state))
        if content.answers.doubted:
            server.state.update(content.doubted(server.state))
        server.state.change(*controls)(self._moved)
        scene, client = content.scene, module("trame.widgets.client")
        with module("trame.ui.html").DivLayout(server):
            client.Style(layout.STYLE)
            kinds = bool(scene and scene.solid), bool(scene and not scene.near.all())
            module("trame.widgets.html").Div(
                layout.page(rom.parameters.size, not rom.steady, *kinds)
            )
        started: concurrent.futures.Future = concurrent.futures.Future()
        given = port, jax.config.read("jax_enable_x64"), started
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(*given)), daemon=True
        )
        self._thread.start()
        self.url = f"http://{_HOST}:{started.result()}/index.html?secret={self._key}"

    async def _serve(self, port: int, x64: bool, started: concurrent.futures.Future) -> None:
        self._loop, server = asyncio.get_running_loop(), self._server
        server.controller.on_server_ready.add(lambda **_: started.set_result(server.port))
        quiet = {"open_browser": False, "show_connection_info": False, "timeout": 0, "thread": True}
        try:
            with jax.enable_x64(x64):
                await server.start(port, host=_HOST, exec_mode="coroutine", **quiet)
        except OSError as error:
            started.set_exception(
                OSError(f"Cannot serve on port {port}: {error.strerror}. Choose another.")
            )
        except Exception as error:
            started.set_exception(error)

    def _moved(self, **_: object) -> None:
        self._server.state.update(self._content.answered(self._server.state))
        if self._pending is not None:
            self._pending.cancel()
        if self._content.answers.doubted:
            self._pending = asyncio.get_running_loop().call_later(_REST, self._rested)

    def _rested(self) -> None:
        with self._server.state as state:
            state.update(self._content.doubted(state))

    def wait(self) -> None:
        """Until Ctrl-C."""
        with contextlib.suppress(KeyboardInterrupt):
            self._thread.join()

    def close(self) -> None:
        """Stop serving."""
        if self._thread.is_alive():
            asyncio.run_coroutine_threadsafe(self._server.stop(), self._loop)
            self._thread.join()

    def _repr_html_(self) -> str:
        return f'<iframe src="{self.url}" style="width: 100%; height: 720px; border: 0"></iframe>'


def view(rom: Rom, port: int = 0) -> Viewer:
    """Show a ROM in a browser or a notebook, with a slider for each parameter and for time.

    It needs the `view` extra, and serves this machine alone.

    Args:
        rom: any ROM.
        port: by default a free one.
    """
    require_type(rom, Rom, "view(rom)")
    return Viewer(rom, require_count("port", port, 0))
