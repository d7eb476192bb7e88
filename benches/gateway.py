#!/usr/bin/env python3
"""Compares `clear-auth serve` with nginx setting a fixed header. Needs Linux, nginx and wrk.

    cargo build --release --features cli
    benches/gateway.py target/release/clear-auth

Both proxy to one upstream (another nginx) over kept connections, and write a log line for each
request to a file. Rounds are interleaved, and each is compared with itself, since machines are noisy.
"""

import argparse
import contextlib
import os
import re
import socket
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

KEY = "gateway-" + "0" * 64
SECRET = "s" * 90
PATH = "/integration/v1/config/get"

NGINX = """
daemon off; worker_processes {workers}; pid {name}.pid; error_log stderr;
events {{ worker_connections 4096; }}
http {{
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp; keepalive_requests 1000000000;
    {body}
}}"""
UPSTREAM = """
    access_log off;
    server {{ listen 127.0.0.1:{port}; default_type application/json; return 200 '{reply}'; }}"""
PROXY = """
    access_log nginx.log;
    upstream clear {{ server 127.0.0.1:{upstream}; keepalive 1024; keepalive_requests 1000000000; }}
    server {{
        listen 127.0.0.1:{port};
        location / {{
            proxy_pass http://clear; proxy_http_version 1.1; proxy_set_header Connection "";
            proxy_set_header x-cleartax-auth-token {token};
        }}
    }}"""


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def running(command, port, **options):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **options) as process:
        try:
            while True:
                assert process.poll() is None, f"{command[0]} did not start"
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
            yield process
        finally:
            process.terminate()


def nginx(folder, name, workers, body, port):
    (folder / f"{name}.conf").write_text(NGINX.format(name=name, workers=workers, body=body))
    return running(["nginx", "-e", "stderr", "-p", folder, "-c", f"{name}.conf"], port)


def cpu_seconds(pid):
    """Of a process and its workers."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    workers = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, text=True).stdout.split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK") + sum(map(cpu_seconds, workers))


def resident_mib(pid):
    return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def load(process, port, connections, seconds):
    """Requests a second, and the proxy's CPU time for each in microseconds."""
    before = cpu_seconds(process.pid)
    command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "-H", f"x-cleartax-auth-token: {KEY}"]
    report = subprocess.check_output([*command, f"http://127.0.0.1:{port}{PATH}"], text=True)
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    requests = int(re.search(r"(\d+) requests in", report)[1])
    rate = float(re.search(r"Requests/sec:\s+([\d.]+)", report)[1])
    return rate, (cpu_seconds(process.pid) - before) / requests * 1e6


def compare(ours, theirs, options):
    rounds = []
    for number in range(options.rounds):
        order = [ours, theirs][:: 1 if number % 2 else -1]
        results = {proxy: load(*proxy, options.connections, options.seconds) for proxy in order}
        rounds.append((results[ours], results[theirs]))
    for index, label in enumerate(["requests a second", "CPU µs a request"]):
        gateway, proxy = ([each[side][index] for each in rounds] for side in (0, 1))
        ratios = [a / b for a, b in zip(gateway, proxy)]
        print(
            f"{label:<18} gateway {statistics.median(gateway):8.1f}  nginx {statistics.median(proxy):8.1f}"
            f"  ratio {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", help="the built clear-auth")
    for name, default in [("rounds", 9), ("seconds", 2), ("connections", 64), ("nginx-workers", 1)]:
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args()

    with contextlib.ExitStack() as stack:
        start = stack.enter_context
        folder = Path(start(tempfile.TemporaryDirectory()))
        reply = '{"userEmail":"user@example.com","notes":"%s"}' % ("x" * 400)
        upstream = free_port()
        start(nginx(folder, "upstream", 1, UPSTREAM.format(port=upstream, reply=reply), upstream))
        port = free_port()
        body = PROXY.format(port=port, upstream=upstream, token="t" * 96)
        theirs = start(nginx(folder, "proxy", options.nginx_workers, body, port)), port

        fake = free_port()
        start(running([options.command, "fake", "--listen", str(fake), "--secret", SECRET], fake, env={}))
        variables = {
            "CLEAR_BASE_URL": f"http://127.0.0.1:{upstream}",
            "CLEAR_TOKEN_URL": f"http://127.0.0.1:{fake}/integration/v1/authz/token",
            "CLEAR_CLIENT_SECRET": SECRET,
            "CLEAR_TOKEN_STORE": str(folder / "store"),
            "CLEAR_GATEWAY_KEY": KEY,
        }
        port, log = free_port(), start(open(folder / "gateway.log", "w"))
        gateway = start(running([options.command, "serve", "--listen", str(port)], port, env=variables, stderr=log))

        load(gateway, port, 1, 1)
        print(f"idle with a token  {resident_mib(gateway.pid):.1f} MiB")
        compare((gateway, port), theirs, options)
        time.sleep(2)
        print(f"idle after load    {resident_mib(gateway.pid):.1f} MiB")


if __name__ == "__main__":
    main()
