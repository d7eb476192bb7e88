#!/usr/bin/env python3
"""Compares `clear-auth serve` with nginx setting a fixed header, and with itself for many workspaces.

It needs Linux, nginx and wrk.

    cargo install --locked --features cli --path . --root target
    benches/gateway.py target/bin/clear-auth

All proxy to one upstream (another nginx) over kept connections, and write a log line for each
request to a file. A shared machine's speed can change by half within a second, so the two sides
take turns ten times a second, and each round yields its own ratio.
"""

import argparse
import contextlib
import os
import re
import select
import signal
import socket
import statistics
import subprocess
import tempfile
import time
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

KEY = "gateway-" + "0" * 64
SECRET = "s" * 90
TOKEN = "t" * 96
PATH = "/integration/v1/config/get"
TURN_SECONDS = 0.1
IDLE_SECONDS = 10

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
    server {{
        listen 127.0.0.1:{port}; default_type application/json;
        location / {{ return 200 '{reply}'; }}
        location = /integration/v1/authz/token {{ return 200 '{{"access_token":"{token}","valid_till":null}}'; }}
    }}"""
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
# A script for wrk that goes through the workspaces' keys in turn.
EACH_KEY = """
local requests, turn = {{}}, 0
function init()
  for number = 1, {count} do
    requests[number] = wrk.format(nil, nil, {{["x-cleartax-auth-token"] = string.format("%072d", number)}})
  end
end
function request()
  turn = turn % {count} + 1
  return requests[turn]
end"""


class Proxy(NamedTuple):
    process: subprocess.Popen
    port: int
    wrk_flags: tuple = ("-H", f"x-cleartax-auth-token: {KEY}")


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


def idle_cpu_share(pid):
    before = cpu_seconds(pid)
    time.sleep(IDLE_SECONDS)
    return (cpu_seconds(pid) - before) / IDLE_SECONDS


def resident_mib(pid):
    return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


@contextlib.contextmanager
def gateway(command, log, flags=(), **variables):
    port = free_port()
    with open(log, "w") as stderr:
        with running([command, "serve", "--listen", str(port), *flags], port, env=variables, stderr=stderr) as process:
            yield Proxy(process, port)


@contextlib.contextmanager
def group(command, folder, base_url, count):
    """A gateway with `count` workspaces, each with its own secret, token and key."""
    folder.mkdir()
    config = f"base_url = '{base_url}'\ntoken_store = 'store'\n"
    for number in range(1, count + 1):
        (folder / f"{number}.secret").write_text(f"{SECRET}{number}")
        (folder / f"{number}.key").write_text(f"{number:072}")
        config += f"[workspaces.w{number:04}]\nclient_secret_file = '{number}.secret'\n"
        config += f"key_files = {{ erp = '{number}.key' }}\n"
    (folder / "clear.toml").write_text(config)
    (folder / "keys.lua").write_text(EACH_KEY.format(count=count))
    with gateway(command, folder / "log", ["--config", folder / "clear.toml"]) as proxy:
        for number in range(1, count + 1):
            with contextlib.closing(HTTPConnection("127.0.0.1", proxy.port)) as connection:
                connection.request("GET", PATH, headers={"x-cleartax-auth-token": f"{number:072}"})
                assert connection.getresponse().status == 200
        yield proxy._replace(wrk_flags=("-s", folder / "keys.lua"))


@contextlib.contextmanager
def paused_wrk(proxy, connections):
    command = ["wrk", "-t1", f"-c{connections}", "-d1h", "--timeout", "1m", *proxy.wrk_flags]
    url = f"http://127.0.0.1:{proxy.port}{PATH}"
    with subprocess.Popen([*command, url], stdout=subprocess.PIPE, text=True) as wrk:
        try:
            wrk.send_signal(signal.SIGSTOP)
            yield wrk
        finally:
            wrk.kill()


def take_turn(wrk, is_last):
    """Lets it run for one turn, and gives how long that was."""
    start = time.monotonic()
    wrk.send_signal(signal.SIGCONT)
    time.sleep(TURN_SECONDS)
    if is_last:
        wrk.send_signal(signal.SIGINT)
        # It goes on sending until it next looks at the signal, and its report marks that moment.
        assert select.select([wrk.stdout], [], [], 10)[0], "wrk did not stop"
    else:
        wrk.send_signal(signal.SIGSTOP)
    return time.monotonic() - start


def requests_made(wrk):
    report = wrk.communicate()[0]
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    return int(re.search(r"(\d+) requests in", report)[1])


def load(proxies, connections, seconds):
    """For each proxy: requests a second, and its CPU time for each in microseconds."""
    with contextlib.ExitStack() as stack:
        before = [cpu_seconds(proxy.process.pid) for proxy in proxies]
        wrks = [stack.enter_context(paused_wrk(proxy, connections)) for proxy in proxies]
        turns_left = reversed(range(round(seconds / TURN_SECONDS)))
        turns = [[take_turn(wrk, is_last=left == 0) for wrk in wrks] for left in turns_left]
        requests = [requests_made(wrk) for wrk in wrks]
    return [
        (count / sum(times), (cpu_seconds(proxy.process.pid) - cpu) / count * 1e6)
        for proxy, cpu, count, times in zip(proxies, before, requests, zip(*turns))
    ]


def compare(title, subject, baseline, options):
    print(title)
    print(f"  idle with tokens   {resident_mib(subject.process.pid):.1f} MiB")
    rounds = []
    for number in range(options.rounds):
        order = [subject, baseline][:: 1 if number % 2 else -1]
        results = dict(zip(order, load(order, options.connections, options.seconds)))
        rounds.append((results[subject], results[baseline]))
    for index, label in enumerate(["requests a second", "CPU µs a request"]):
        ours, theirs = ([each[side][index] for each in rounds] for side in (0, 1))
        ratios = [a / b for a, b in zip(ours, theirs)]
        print(
            f"  {label:<18} {statistics.median(ours):.1f} against {statistics.median(theirs):.1f},"
            f" ratio {statistics.median(ratios):.3f} ({min(ratios):.2f} to {max(ratios):.2f})"
        )
    share = idle_cpu_share(subject.process.pid)
    print(f"  idle after load    {resident_mib(subject.process.pid):.1f} MiB, {share:.1%} of a core")


def against_nginx(folder, upstream, options):
    variables = {
        "CLEAR_BASE_URL": f"http://127.0.0.1:{upstream}",
        "CLEAR_CLIENT_SECRET": SECRET,
        "CLEAR_TOKEN_STORE": str(folder / "store"),
        "CLEAR_GATEWAY_KEY": KEY,
    }
    port = free_port()
    body = PROXY.format(port=port, upstream=upstream, token=TOKEN)
    with nginx(folder, "proxy", options.nginx_workers, body, port) as theirs:
        with gateway(options.command, folder / "gateway.log", **variables) as ours:
            load([ours], 1, 1)
            compare("The gateway against nginx", ours, Proxy(theirs, port), options)


def against_one_workspace(folder, upstream, options):
    base_url, count = f"http://127.0.0.1:{upstream}", options.workspaces
    with group(options.command, folder / "many", base_url, count) as many:
        with group(options.command, folder / "one", base_url, 1) as one:
            if options.busy == "one":
                many = many._replace(wrk_flags=one.wrk_flags)
            compare(f"{count} workspaces, with {options.busy} in use, against one", many, one, options)


def main():
    comparisons = {"nginx": against_nginx, "workspaces": against_one_workspace}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", help="the built clear-auth")
    parser.add_argument("--only", choices=comparisons, help="run one comparison")
    parser.add_argument("--busy", choices=["all", "one"], default="all", help="which workspaces get the load")
    defaults = {"rounds": 25, "seconds": 2, "connections": 64, "nginx-workers": 1, "workspaces": 1000}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder, upstream = Path(name), free_port()
        reply = '{"userEmail":"user@example.com","notes":"%s"}' % ("x" * 400)
        with nginx(folder, "upstream", 1, UPSTREAM.format(port=upstream, reply=reply, token=TOKEN), upstream):
            for comparison in [options.only] if options.only else comparisons:
                comparisons[comparison](folder, upstream, options)


if __name__ == "__main__":
    main()
