// Makes the exchanges in argv over kept connections, and prints what came of each as JSON.

import { once } from "node:events";
import http from "node:http";
import { text } from "node:stream/consumers";

const [base, token, cases] = process.argv.slice(2);
const agent = new http.Agent({ keepAlive: true });

async function call(origin, { path, method, headers, size }) {
  headers = { "x-cleartax-auth-token": token, ...Object.fromEntries(headers) };
  if (size && !headers["Transfer-Encoding"]) headers["Content-Length"] = size;
  const request = http.request(origin, { path, method, headers, agent, maxHeaderSize: 1 << 20 });
  // An upload may fail after its answer has come, and even after its request has let the socket go.
  request.on("socket", (socket) => request.reusedSocket || socket.on("error", () => {}));
  request.on("error", () => {}).end(size ? "x".repeat(size) : undefined);
  const [response] = await once(request, "response");
  const body = await text(response);
  if ([302, 303].includes(response.statusCode)) {
    const next = new URL(response.headers.location, origin);
    return call(next.origin, { path: next.pathname + next.search, method: "GET", headers: [] });
  }
  const raw = response.rawHeaders;
  const lines = raw.flatMap((name, index) => (index % 2 ? [] : [`${name}: ${raw[index + 1]}`]));
  return { status: `${response.statusCode} ${response.statusMessage}`, headers: lines, body };
}

const results = [];
for (const each of JSON.parse(cases)) results.push(await call(base, each).catch(() => null));
process.stdout.write(JSON.stringify(results), () => process.exit());
