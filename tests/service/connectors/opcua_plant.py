"""A real OPC UA server in a process of its own, with pumps whose values follow from the time."""

import asyncio
import json
import logging
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tests.postgres import free_port

TICK = 100  # milliseconds
USER, PASSWORD = "reader", "correct horse"


def flow_at(milliseconds):
    """Another value at each tick, like noise."""
    return (milliseconds // TICK) ** 2 * 7919 % 10007 / 100


class Plant:
    """Plant holds Pump1, which keeps history, and Pump2. See `_serve` for the options."""

    def __init__(self, folder, **options):
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self._options = {"url": self.url, "folder": str(folder)} | options
        self._process = None

    def start(self):
        command = [sys.executable, "-m", __spec__.name, json.dumps(self._options)]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(command, text=True, cwd=Path(__file__).parents[3], **pipes)
        assert self._process.stdout.readline() == "ready\n"
        return self

    def kill(self):
        with self._process:
            self._process.kill()

    def ask(self, *words):
        """get TAG; set TAG VALUE [STATUS]; or writes, for the nodes that clients have written."""
        print(json.dumps(words), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())


async def _serve(url, folder, secure=False, past=0, machines=0):
    """`past` ticks are in the history already. More `machines` have 50 tags at 1 Hz."""
    from asyncua import Server, ua
    from asyncua.common.callback import CallbackType
    from asyncua.crypto.permission_rules import User, UserRole
    from asyncua.server.history import HistoryDict
    from asyncua.server.internal_subscription import InternalSubscription

    from service.connectors.opcua.certificates import make_own

    folder, tags, written = Path(folder), {}, set()

    class Users:
        def get_user(self, server, username=None, password=None, certificate=None):
            is_known = not secure or (username, password) == (USER, PASSWORD)
            return User(UserRole.User) if is_known else None

    class History(HistoryDict):
        """It outlasts a kill, and gives its values in small pages."""

        async def save_node_value(self, node, data):
            await super().save_node_value(node, data)
            entry = node.Identifier, data.Value.Value, data.SourceTimestamp.timestamp()
            print(json.dumps(entry), file=journal, flush=True)

    def stamped(value, seconds, status="Good"):
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(1000 * seconds))
        return ua.DataValue(ua.Variant(value), ua.StatusCode(status), SourceTimestamp=moment)

    async def add(parent, name, value=None):
        path = f"{parent.nodeid.Identifier}.{name}".removeprefix("85.").removeprefix("Plant.")
        ids = ua.NodeId(path, 2), f"2:{name}"
        adding = parent.add_folder(*ids) if value is None else parent.add_variable(*ids, value)
        tags[path] = await adding
        return tags[path]

    async def put(name, value, seconds, status="Good"):
        await server.write_attribute_value(tags[name].nodeid, stamped(value, seconds, status))

    server, history = Server(user_manager=Users()), History(50)
    server.iserver.history_manager.set_storage(history)
    await server.init()
    server.set_endpoint(url)
    await server.register_namespace("urn:plant")
    policy = ua.SecurityPolicyType
    server.set_security_policy([policy.NoSecurity])
    if secure:
        make_own(folder / "plant.der", folder / "plant.pem")
        await server.load_certificate(folder / "plant.der")
        await server.load_private_key(folder / "plant.pem")
        server.set_security_policy([policy.Basic256Sha256_SignAndEncrypt])
    plant, tick = await add(server.nodes.objects, "Plant"), time.time_ns() // 10**6 // TICK
    for name in ("Pump1", "Pump2"):
        pump = await add(plant, name)
        unit = ua.EUInformation(DisplayName=ua.LocalizedText("m³/h"))
        await (await add(pump, "Flow", 0.0)).add_property(2, "EngineeringUnits", unit)
        await add(await add(pump, "Motor"), "Setpoint", 50)
        for other, value in {"Running": True, "Mode": "auto", "Spectrum": [1.0, 2.0]}.items():
            await add(pump, other, value)
        await put(f"{name}.Flow", flow_at(tick * TICK), tick * TICK / 1000)
    for name, value in {"State": "", "Code": -1, "Deviation": -1.0}.items():
        await (await add(tags["Pump2"], name, value)).set_writable()
    many = []
    for number in range(machines):
        machine = await add(plant, f"M{number}")
        many += [(await add(machine, f"T{each}", 0.0)).nodeid.Identifier for each in range(50)]

    def note_write(event, _):
        if event.is_external:
            written.update(each.NodeId.Identifier for each in event.request_params.NodesToWrite)

    (kept := folder / "history").touch()
    entries = [json.loads(line) for line in kept.read_text().split("\n")[:-1]]
    for before in range(tick - past, tick):
        entries += [("Pump1.Motor.Setpoint", 50, before * TICK / 1000)] * (not entries)
        entries.append(("Pump1.Flow", flow_at(before * TICK), before * TICK / 1000))
    journal = kept.open("a")
    async with server:
        for name in ("Pump1.Flow", "Pump1.Motor.Setpoint"):
            await server.historize_node_data_change(tags[name], None)
            old = [stamped(value, at) for own, value, at in entries if own == name]
            history._datachanges[tags[name].nodeid][:0] = old
        server.subscribe_server_callback(CallbackType.PostWrite, note_write)

        async def catch_up():
            nonlocal tick
            while (tick + 1) * TICK < 1000 * time.time() + 10:
                seconds = (tick := tick + 1) * TICK / 1000
                for name in ("Pump1.Flow", "Pump2.Flow"):
                    await put(name, flow_at(round(1000 * seconds)), seconds)
                for place in range(tick % 10, len(many), 10):
                    await put(many[place], flow_at((tick + 37 * place) * TICK), seconds)

        async def publish_all_so_far(subscription, *arguments):
            """However busy the machine is, no message overtakes a value that was due before it."""
            if subscription.pub_request_callback:
                await catch_up()
            return await publish(subscription, *arguments)

        async def run():
            while True:
                await asyncio.sleep((tick + 1) * TICK / 1000 - time.time())
                await catch_up()

        publish = InternalSubscription.publish_results
        InternalSubscription.publish_results = publish_all_so_far
        running = asyncio.create_task(run())
        print("ready", flush=True)
        while line := await asyncio.to_thread(sys.stdin.readline):
            match json.loads(line):
                case ["get", name]:
                    answer = await tags[name].read_value()
                case ["set", name, value, *status]:
                    await put(name, value, answer := round(time.time(), 3), *status)
                case ["writes"]:
                    answer = sorted(written)
            print(json.dumps(answer), flush=True)
        running.cancel()


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    asyncio.run(_serve(**json.loads(sys.argv[1])))
