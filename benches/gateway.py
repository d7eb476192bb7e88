#!/usr/bin/env python3
"""Measures `clear-auth serve`, with servers and load of its own on loopback. It needs Linux, nginx, wrk and openssl.

    cargo install --locked --features cli --path . --root target
    benches/gateway.py target/bin/clear-auth

nginx       its speed beside nginx setting a fixed header
workspaces  its speed with many workspaces beside its speed with one
neighbour   a quiet company's calls, alone and beside a company in trouble
memory      its peak memory at the default limits, under the worst traffic that we know
scrape      what a scrape costs, and how long a call waits during scrapes and reloads

Clear is played by another nginx, and every request is logged to a file. A shared machine's speed can
change by half within a second, so the sides of a comparison take turns, and each round yields its own ratio.
"""

import argparse
import contextlib
import itertools
import os
import re
import resource
import select
import signal
import socket
import ssl
import statistics
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

KEY = "gateway-" + "0" * 64
SECRET = "s" * 90
TOKEN = "t" * 96
PATH = "/integration/v1/config/get"
TURN_SECONDS = 0.1
MIB = 1024 * 1024
PIECE = bytes(256 * 1024)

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
    config: Path = None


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


def resident_mib(pid, field="VmRSS"):
    return int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


@contextlib.contextmanager
def gateway(command, log, flags=(), **variables):
    port = free_port()
    with open(log, "w") as stderr:
        with running([command, "serve", "--listen", str(port), *flags], port, env=variables, stderr=stderr) as process:
            yield Proxy(process, port)


@contextlib.contextmanager
def group(command, upstream, base_urls, flags=(), settings=""):
    """A gateway with a workspace for each URL, numbered from 1. All get their tokens from `upstream`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        config = f"token_url = '{url(upstream)}/integration/v1/authz/token'\n{settings}\n"
        for number, base_url in enumerate(base_urls, 1):
            (folder / f"{number}.secret").write_text(f"{SECRET}{number}")
            (folder / f"{number}.key").write_text(key(number))
            config += f"[workspaces.w{number:05}]\nbase_url = '{base_url}'\n"
            config += f"client_secret_file = '{number}.secret'\nkey_files = {{ erp = '{number}.key' }}\n"
        (folder / "clear.toml").write_text(config)
        (folder / "keys.lua").write_text(EACH_KEY.format(count=len(base_urls)))
        with gateway(command, folder / "log", ["--config", folder / "clear.toml", *flags]) as proxy:
            yield proxy._replace(wrk_flags=("-s", folder / "keys.lua"), config=folder / "clear.toml")


def url(port, scheme="http"):
    return f"{scheme}://127.0.0.1:{port}"


def key(number):
    return f"{number:072}"


def get(port, path=PATH, number=1):
    """Makes a call on a new connection. Gives its time in milliseconds, and its body or None if it failed."""
    start, body = time.monotonic(), None
    with contextlib.suppress(OSError), contextlib.closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", path, headers={"x-cleartax-auth-token": key(number)})
        answer = connection.getresponse()
        body = answer.read() if answer.status == 200 else None
    return (time.monotonic() - start) * 1000, body


def use_each(proxy, count):
    assert all(get(proxy.port, number=number)[1] for number in range(1, count + 1))


@contextlib.contextmanager
def paused_wrk(proxy, connections):
    command = ["wrk", "-t1", f"-c{connections}", "-d1h", "--timeout", "1m", *proxy.wrk_flags]
    with subprocess.Popen([*command, url(proxy.port) + PATH], stdout=subprocess.PIPE, text=True) as wrk:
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


def against_nginx(folder, upstream, options):
    variables = {
        "CLEAR_BASE_URL": url(upstream),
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


def against_one_workspace(_folder, upstream, options):
    count, store = options.workspaces, "token_store = 'store'"
    with group(options.command, upstream, [url(upstream)] * count, settings=store) as many:
        with group(options.command, upstream, [url(upstream)], settings=store) as one:
            use_each(many, count)
            use_each(one, 1)
            compare(f"{count} workspaces, all in use, against one", many, one, options)


def quiet_calls(port, seconds):
    """The first workspace's calls, 200 a second."""
    calls, end = [], time.monotonic() + seconds
    while time.monotonic() < end:
        calls.append(get(port))
        time.sleep(0.005)
    times, failed = sorted(took for took, _ in calls), sum(body is None for _, body in calls)
    return f"p99 {times[len(times) * 99 // 100]:.1f} ms, longest {times[-1]:.1f} ms, {failed} of {len(times)} failed"


def quiet_calls_during(trouble, port, seconds):
    """Repeats `trouble` meanwhile. The calls have a process of their own, so that it cannot delay them."""
    with ProcessPoolExecutor(1) as pool:
        calls = pool.submit(quiet_calls, port, seconds)
        while not calls.done():
            trouble()
        return calls.result()


def head(number, path, length=0, padding=0):
    fields = f"x-cleartax-auth-token: {key(number)}\r\ncontent-length: {length}\r\nx-padding: {'p' * padding}"
    return f"POST {path} HTTP/1.1\r\n{fields}\r\n\r\n".encode()


def beside_a_neighbour(_folder, upstream, options):
    print("A quiet company, whose neighbour opens 400 connections a second and keeps them")
    troubles = {"alone": None, "Clear hangs": head(2, PATH), "leaked": head(3, PATH), "silent": b""}
    for name, request in troubles.items():
        with socket.create_server(("127.0.0.1", 0), backlog=4096) as hung, contextlib.ExitStack() as kept:
            base_urls = [url(upstream), url(hung.getsockname()[1]), url(upstream)]
            with group(options.command, upstream, base_urls) as proxy:

                def trouble():
                    if request is not None:
                        kept.enter_context(socket.create_connection(("127.0.0.1", proxy.port))).sendall(request)
                    time.sleep(1 / 400)

                use_each(proxy, 1)
                print(f"  {name:<12} {quiet_calls_during(trouble, proxy.port, 10)}")
                proxy.process.kill()


def small_socket():
    """The kernel would otherwise hold gigabytes for a thousand connections that nobody reads."""
    stream = socket.socket()
    for option in [socket.SO_RCVBUF, socket.SO_SNDBUF]:
        stream.setsockopt(socket.SOL_SOCKET, option, 65536)
    return stream


def troubled_clear(stream, tls):
    """By the path: reads the body and hangs, reads nothing, or sends an endless answer."""
    with contextlib.suppress(OSError), tls.wrap_socket(stream, server_side=True) if tls else stream as stream:
        request = b""
        while b"\r\n\r\n" not in request and (more := stream.recv(65536)):
            request += more
        if b"100-continue" in request:
            stream.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        if b"/download" in request:
            stream.sendall(b"HTTP/1.1 200 OK\r\ncontent-length: 1000000000000\r\n\r\n")
            while True:
                stream.sendall(PIECE)
        while b"/hang" in request and stream.recv(65536):
            pass
        wait_until_closed(stream)


def send_and_never_read(port, tls, request, length):
    stream = tls.wrap_socket(small_socket(), server_hostname="127.0.0.1") if tls else small_socket()
    with contextlib.suppress(OSError), stream:
        stream.connect(("127.0.0.1", port))
        stream.sendall(request)
        for _ in range(length // len(PIECE)):
            stream.sendall(PIECE)
        wait_until_closed(stream)


def wait_until_closed(stream):
    poll = select.poll()
    poll.register(stream, select.POLLRDHUP)
    poll.poll()


def in_thread(function, *arguments):
    threading.Thread(target=function, args=arguments, daemon=True).start()


def peak_mib(command, upstream, kinds, certificate=None, private_key=None):
    """Of a gateway that gets 1,200 connections of these kinds from 32 workspaces, once it stops growing."""
    flags, settings, as_client, as_server = [], "", None, None
    if certificate:
        flags, settings = ["--tls-cert", certificate, "--tls-key", private_key], f"ca_file = '{certificate}'"
        as_client, as_server = ssl.create_default_context(cafile=certificate), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        as_server.load_cert_chain(certificate, private_key)

    def accept(clear):
        with contextlib.suppress(OSError):
            while True:
                in_thread(troubled_clear, clear.accept()[0], as_server)

    with small_socket() as clear:
        clear.bind(("127.0.0.1", 0))
        clear.listen(4096)
        in_thread(accept, clear)
        base_url = url(clear.getsockname()[1], "https" if certificate else "http")
        with group(command, upstream, [base_url] * 32, flags, settings) as proxy:
            for count, (path, length) in zip(range(1200), itertools.cycle(kinds)):
                in_thread(send_and_never_read, proxy.port, as_client, head(count % 32 + 1, path, length, 32000), length)
                time.sleep(0.002)
            peaks = [0]
            while len(peaks) < 8 or peaks[-1] > peaks[-8] + 1:
                time.sleep(1)
                peaks.append(resident_mib(proxy.process.pid, "VmHWM"))
            # Shows that the gateway was full: each call has one connection in, and one to Clear.
            files = len(os.listdir(f"/proc/{proxy.process.pid}/fd"))
            proxy.process.kill()
    return f"{peaks[-1]:.0f} MiB ({files} files)"


def peak_memory(folder, upstream, options):
    print("Peak memory with heads of 32 KB, in plain http and with TLS on both sides")
    certificate, private_key = folder / "cert.pem", folder / "key.pem"
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=gateway"
    make += " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
    subprocess.run([*make.split(), "-out", certificate, "-keyout", private_key], check=True, capture_output=True)
    # The few large uploads take the memory for retries, while the rest fill every buffer.
    kept = [("/hang", 15 * MIB)]
    traffic = {
        "uploads of 1 MiB, Clear hangs": [("/hang", MIB)],
        "uploads of 20 MiB, Clear stops reading": [("/deaf", 20 * MIB)] * 40 + kept,
        "unread downloads": [("/download", 0)] * 40 + kept,
        "both on each connection": [("/download", 20 * MIB)] * 40 + kept,
    }
    for name, kinds in traffic.items():
        plain, tls = (peak_mib(options.command, upstream, kinds, *files) for files in [(), (certificate, private_key)])
        print(f"  {name:<40} {plain}, {tls}")


def scrapes_and_reloads(_folder, upstream, options):
    for count in [options.workspaces, 10 * options.workspaces]:
        print(f"{count} workspaces")
        monitor = free_port()
        with group(options.command, upstream, [url(upstream)] * count, ["--monitor-listen", str(monitor)]) as proxy:

            def report_scrapes(state):
                times, pages = zip(*(get(monitor, "/-/metrics") for _ in range(9)))
                print(f"  a scrape, {state:<10} {statistics.median(times):.0f} ms, {len(pages[-1]) / MIB:.1f} MiB")

            def scrape():
                get(monitor, "/-/metrics")
                get(proxy.port, "/-/metrics")

            def reload():
                with open(proxy.config, "a") as config:
                    config.write("# changed\n")
                proxy.process.send_signal(signal.SIGHUP)
                time.sleep(1)

            report_scrapes("idle")
            use_each(proxy, count)
            report_scrapes("all used")
            for name, trouble in {"alone": lambda: time.sleep(1), "in scrapes": scrape, "in reloads": reload}.items():
                print(f"  calls {name:<14} {quiet_calls_during(trouble, proxy.port, 5)}")


def main():
    measurements = {
        "nginx": against_nginx,
        "workspaces": against_one_workspace,
        "neighbour": beside_a_neighbour,
        "memory": peak_memory,
        "scrape": scrapes_and_reloads,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("command", help="the built clear-auth")
    parser.add_argument("--only", choices=measurements, help="take one measurement")
    defaults = {"rounds": 25, "seconds": 2, "connections": 64, "nginx-workers": 1, "workspaces": 1000}
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args()
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    with tempfile.TemporaryDirectory() as name:
        folder, upstream = Path(name), free_port()
        reply = '{"userEmail":"user@example.com","notes":"%s"}' % ("x" * 400)
        with nginx(folder, "upstream", 1, UPSTREAM.format(port=upstream, reply=reply, token=TOKEN), upstream):
            for measurement in [options.only] if options.only else measurements:
                measurements[measurement](folder, upstream, options)


if __name__ == "__main__":
    main()
