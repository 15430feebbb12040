"""A small SeedLink server of versions 3 and 4, on loopback."""

import re
import socket
import struct
import threading
from contextlib import suppress
from fnmatch import fnmatchcase
from socketserver import BaseRequestHandler, ThreadingTCPServer

from tests.mseed_files import mseed

RECORD_BYTES = 512


class SeedLinkServer(ThreadingTCPServer):
    """Each station numbers its records from `first`. A client with no number gets them all.

    As with ringserver, a number that has left the ring gets only what is new, unless a time comes
    with it.
    """

    daemon_threads = True

    def __init__(self, version, first=1):
        super().__init__(("127.0.0.1", 0), _Session)
        self.version, self.port = version, self.server_address[1]
        self.records, self.commands, self.sent = [], [], 0
        self.changed = threading.Condition()
        self.clients = set()
        self.oldest, self.stalls_at = 0, None  # among the records
        self._first, self._counts = first, {}
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def add(self, name, samples, rate, start):
        self.add_records(name, mseed(name, samples, rate, start))

    def add_records(self, name, records):
        network, station, _, channel = name.split(".")
        with self.changed:
            for place in range(0, len(records), RECORD_BYTES):
                count = self._counts[station] = self._counts.get(station, -1) + 1
                number = (self._first + count) % (2**24 if self.version == 3 else 2**64)
                record = records[place : place + RECORD_BYTES]
                self.records.append((f"{network}_{station}", channel, number, record))
            self.changed.notify_all()

    def drop_clients(self):
        with self.changed:
            for client in self.clients:
                with suppress(OSError):
                    client.shutdown(socket.SHUT_RDWR)
            self.clients.clear()
            self.changed.notify_all()

    def close(self):
        self.drop_clients()
        self.shutdown()
        self.server_close()


class _Session(BaseRequestHandler):
    def handle(self):
        with self.server.changed:
            self.server.clients.add(self.request)
        self.version, self.wanted = 3, []
        with suppress(OSError):
            for verb, *arguments in self._commands():
                if verb == "END":
                    return self._stream()
                self.request.sendall(self._answer(verb, arguments).encode() + b"\r\n")
        return None

    def _commands(self):
        pending = b""
        while received := self.request.recv(1024):
            *lines, pending = re.split(rb"[\r\n]", pending + received)
            for line in filter(None, lines):
                self.server.commands.append(line.decode())
                yield line.decode().split()

    def _answer(self, verb, arguments):
        if verb == "HELLO":
            offers = "SLPROTO:4.0 SLPROTO:3.1" if self.server.version == 4 else "SLPROTO:3.1"
            return f"SeedLink v{self.server.version}.1 (tests) :: {offers}\r\nTests"
        if verb == "SLPROTO":
            self.version = 4
        elif verb == "STATION":
            self.wanted.append({"station": "_".join(arguments[::-1]), "select": [], "from": None})
        elif verb == "SELECT":
            # Both "00BH?.D" and "00_B_H_?.D" end with the channel.
            self.wanted[-1]["select"].append(arguments[0].split(".")[0].replace("_", "")[-3:])
        elif verb == "DATA":
            base = 16 if self.version == 3 else 10
            self.wanted[-1]["from"] = int(arguments[0], base) if arguments else None
            self.wanted[-1]["timed"] = len(arguments) > 1
        elif verb != "USERAGENT":
            return "ERROR"
        return "OK"

    def _stream(self):
        server, done = self.server, self.server.oldest
        gone = {(station, number) for station, _, number, _ in server.records[:done]}
        stale = [rule for rule in self.wanted if (rule["station"], rule["from"]) in gone]
        begun = {rule["station"] for rule in stale}
        done = len(server.records) if any(not rule["timed"] for rule in stale) else done
        while self.request in server.clients:
            with server.changed:
                server.changed.wait_for(
                    lambda done=done: (
                        len(server.records) > done or self.request not in server.clients
                    )
                )
                fresh, done = server.records[done:], len(server.records)
            for station, channel, number, record in fresh:
                rule = next((r for r in self.wanted if fnmatchcase(station, r["station"])), None)
                if rule is not None and rule["from"] in (None, number):
                    begun.add(station)
                if station in begun and any(fnmatchcase(channel, s) for s in rule["select"] or "*"):
                    if server.sent == server.stalls_at:
                        server.stalls_at = None
                        self.request.sendall(self._header(station, number) + record[:100])
                        self.request.recv(1)  # until the client gives up
                        return
                    self.request.sendall(self._header(station, number) + record)
                    server.sent += 1

    def _header(self, station, number):
        if self.version == 3:
            return b"SL%06X" % number
        return b"SE2D" + struct.pack("<IQB", RECORD_BYTES, number, len(station)) + station.encode()
