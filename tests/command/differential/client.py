"""Makes the exchanges in argv with http.client, and prints what came of each as JSON."""

import http.client
import json
import sys
from urllib.parse import urljoin, urlsplit

base, token, cases = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])


def call(url, method, headers, size):
    body = b"x" * size if size else None
    target = urlsplit(url)
    connection = http.client.HTTPConnection(target.netloc, timeout=60)
    headers = {"x-cleartax-auth-token": token, **dict(headers)}
    path = url.removeprefix(f"http://{target.netloc}")
    connection.request(method, path, body, headers, encode_chunked="Transfer-Encoding" in headers)
    response = connection.getresponse()
    if response.status in (302, 303):
        return call(urljoin(url, response.getheader("Location")), "GET", [], 0)
    lines = [f"{name}: {value}" for name, value in response.getheaders()]
    return {"status": f"{response.status} {response.reason}", "headers": lines, "body": response.read().decode()}


def attempt(case):
    try:
        return call(base + case["path"], case["method"], case["headers"], case["size"])
    except (OSError, ValueError, http.client.HTTPException):
        return None


print(json.dumps([attempt(case) for case in cases]))
