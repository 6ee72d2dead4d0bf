"use strict";

// Devices choose their own names, so everything goes in as text, never as HTML.
const el = (tag, className, ...children) => {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children.filter((child) => child));
  return node;
};
const byId = (id) => document.getElementById(id);
const dim = (...parts) => el("div", "dim", parts.filter((part) => part).join(" · "));
const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;
const clock = (time) => new Date(time).toLocaleTimeString();
const maxRows = 500;

// Rows are rebuilt when they change, so remember which the reader has opened.
const opened = new Set();
function details(key, title, children) {
  const node = el("details", "", el("summary", "", title), ...children);
  node.open = opened.has(key);
  node.addEventListener("toggle", () => (node.open ? opened.add(key) : opened.delete(key)));
  return node;
}

const drawn = {};
function fill(id, items, empty, row) {
  const text = JSON.stringify(items);
  if (drawn[id] === text) return;
  drawn[id] = text;
  const rows = items.slice(0, maxRows).map((item) => el("li", "", ...row(item)));
  if (items.length > maxRows) rows.push(el("li", "none", `and ${items.length - maxRows} more`));
  byId(id).replaceChildren(...(rows.length ? rows : [el("li", "none", empty)]));
}

// audiences groups a device's services by who sees them, the unseen ones last.
function audiences(device) {
  const groups = new Map();
  for (const s of [...device.services].sort((a, b) => !!a.hidden - !!b.hidden)) {
    const text = s.hidden ? `Seen by nobody: ${s.hidden}` : `Seen by ${s.seen_by.join(", ")}`;
    if (!groups.has(text)) groups.set(text, { text, hidden: !!s.hidden, types: new Set() });
    groups.get(text).types.add(s.port ? `${s.type}:${s.port}` : s.type);
  }
  return [...groups.values()];
}

function serviceLines(s) {
  return el("div", "service",
    el("div", "", s.instance),
    dim(s.type, s.host && `port ${s.port}`),
    s.hidden_from && dim(`Hidden from ${s.hidden_from.join("; ")}`),
    ...s.txt.map((text) => el("code", "", text)));
}

// Leaving out some of a device's services is what shares are for, so only a
// device that nobody sees at all is a warning.
function deviceCard(d) {
  const unseen = !d.seen_by.length;
  const hiddenTone = unseen ? "warn" : "dim";
  const instances = [...new Set(d.services.map((s) => s.instance))];
  const isPrinter = d.services.some((s) => s.txt.some((text) => /^ty=/i.test(text)));
  return el("li", "device",
    el("strong", "", d.name),
    unseen && el("span", "badge warn", "hidden"),
    isPrinter && dim(...instances.filter((name) => name !== d.name).slice(0, 3)),
    dim(d.addresses.join(", "), d.domain),
    ...audiences(d).map((group) => el("div", "audience",
      el("div", group.hidden ? hiddenTone : "good", group.text),
      el("div", "types", ...[...group.types].map((type) => el("span", "", type))))),
    details(d.host || d.services[0].name, count(d.services.length, "service"),
      [dim(d.host), ...d.services.slice(0, maxRows).map(serviceLines)]));
}

let devices = [];
function drawDevices() {
  const search = byId("search").value.trim().toLowerCase();
  const text = (d) => [d.name, d.host, ...d.addresses, ...d.services.flatMap((s) => [s.instance, s.name, ...s.txt])].join("\n");
  const found = devices.filter((d) => text(d).toLowerCase().includes(search));
  const nodes = [el("ul", "cards", ...found.slice(0, maxRows).map(deviceCard))];
  if (found.length > maxRows) nodes.push(el("p", "none", `and ${found.length - maxRows} more; search to narrow the list`));
  if (!found.length) nodes.push(el("p", "none", search ? "Nothing matches." : "No device has answered."));
  byId("services").replaceChildren(...nodes);
}

// get returns null for what has not changed since the last time.
const versions = {};
async function get(name) {
  const headers = versions[name] ? { "If-None-Match": versions[name] } : {};
  const response = await fetch(`api/v1/${name}`, { headers, signal: AbortSignal.timeout(10000) });
  if (response.status === 304) return null;
  if (!response.ok) throw new Error(response.statusText);
  const value = await response.json();
  versions[name] = response.headers.get("ETag");
  return value;
}

function setState(text, tone) {
  byId("state").textContent = text;
  byId("state").className = `badge ${tone}`;
}

async function refreshDaemon() {
  const [status, links, remotes, shares, mirrors, sessions, events, declared] =
    await Promise.all(["status", "links", "remotes", "shares", "mirrors", "sessions", "events", "declared"].map(get));
  setState(status.ready ? "ready" : "no link is up", status.ready ? "good" : "bad");
  byId("summary").textContent = [status.hostname, `version ${status.version}`,
    count(status.sessions, "session"), count(status.subscriptions, "subscription")].join(" · ");
  const warnings = status.warnings.map((text) => `Warning: ${text}.`).join(" ");
  byId("warnings").hidden = !warnings;
  if (byId("warnings").textContent !== warnings) byId("warnings").textContent = warnings; // alerts once
  byId("pin-line").hidden = !status.pin;
  if (byId("pin").textContent !== status.pin) byId("pin").textContent = status.pin; // keeps a selection
  const mirrored = shares.filter((s) => s.kind === "mirror").map((s) => `${s.to} gets a mirror of ${s.what} on ${s.from}`);
  fill("shares", [...status.sights, ...mirrored], "Nothing is shared yet.", (line) => [line]);
  fill("links", [...links, ...remotes], "None.", (l) => [
    el("strong", "", l.interface ?? "remote"),
    el("span", `badge ${l.problem ? "bad" : "good"}`, l.problem ? "down" : "up"),
    l.domain ? el("div", "", l.domain) : dim("only receives shares"),
    l.interface ? el("div", "", dim(l.addresses.filter((a) => !a.startsWith("fe80:")).join(", ")), dim(count(l.records, "record")))
      : dim(count(l.subscriptions, "upstream subscription")),
    l.problem && el("div", "dim bad", l.problem),
    l.reflectors && el("div", "dim bad", `${l.reflectors.join(", ")} reflects mDNS between the links, past all rules. Switch it off.`)]);
  const missing = declared.filter((entry) => entry.problem);
  byId("missing-section").hidden = !missing.length;
  fill("missing", missing, "", (entry) => [
    el("strong", "", entry.name ?? entry.uri),
    el("span", "badge bad", "missing"),
    dim(entry.name && entry.uri, entry.type, entry.domain),
    el("div", "dim bad", entry.problem)]);
  byId("mirror-section").hidden = !mirrors.length;
  const targets = [...new Set(mirrors.map((m) => m.interface))];
  fill("mirrors", targets.map((name) => mirrors.filter((m) => m.interface === name)), "", (copies) => [
    el("strong", "", `On ${copies[0].interface}`),
    ...copies.slice(0, maxRows).map((m) => dim(m.local || "Held back, as a device there has the name", `from ${m.source}`)),
    copies.length > maxRows && dim(`and ${copies.length - maxRows} more`)]);
  fill("sessions", sessions, "No client is connected.", (s) => [
    el("strong", "", s.client), dim(s.tls ? "TLS" : "TCP", `since ${clock(s.since)}`),
    s.subscriptions.length && details(s.client + s.since, count(s.subscriptions.length, "subscription"),
      s.subscriptions.map((question) => el("code", "", question)))]);
  fill("events", events.slice(0, 30), "None yet.", (e) => [el("span", "dim", `${clock(e.time)} `), e.text]);
}

async function refreshDevices() {
  const [found, hosts] = await Promise.all([get("devices"), get("hosts")]);
  if (found) {
    devices = found;
    drawDevices();
  }
  if (hosts) fill("hosts", hosts, "None.", (h) => [el("strong", "", h.name), dim(h.addresses.join(", "), count(h.services, "service"))]);
}

// A tab that is out of sight stops asking, and the links fall silent again.
async function keep(refresh) {
  if (!document.hidden) await refresh().catch(() => setState("not reachable", "bad"));
  setTimeout(keep, 1000, refresh);
}

byId("search").addEventListener("input", drawDevices);
keep(refreshDaemon);
keep(refreshDevices);
