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
function details(key, title, lines) {
  const node = el("details", "", el("summary", "", title), ...lines.map((line) => el("code", "", line)));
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

function serviceRow(s) {
  return el("li", "",
    el("strong", "", s.instance),
    s.hidden && el("span", "badge warn", "hidden"),
    dim(s.domain, s.host && `${s.host}:${s.port}`, s.addresses.join(", ")),
    s.hidden && el("div", "dim warn", `Hidden: ${s.hidden}.`),
    s.hidden_from && el("div", "dim warn", `Hidden from ${s.hidden_from.join("; ")}.`),
    s.txt.length && details(s.name, count(s.txt.length, "TXT string"), s.txt));
}

let services = [];
function drawServices() {
  const search = byId("search").value.trim().toLowerCase();
  const text = (s) => [s.instance, s.name, s.host, ...s.addresses, ...s.txt].join("\n").toLowerCase();
  const found = services.filter((s) => text(s).includes(search));
  const nodes = [];
  let list;
  found.slice(0, maxRows).forEach((s, i) => {
    if (i === 0 || found[i - 1].type !== s.type) nodes.push(el("h3", "", s.type), (list = el("ul", "")));
    list.append(serviceRow(s));
  });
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
  const [status, links, remotes, mirrors, sessions, events] =
    await Promise.all(["status", "links", "remotes", "mirrors", "sessions", "events"].map(get));
  setState(status.ready ? "ready" : "no link is up", status.ready ? "good" : "warn");
  byId("summary").textContent = [status.hostname, `version ${status.version}`,
    count(status.sessions, "session"), count(status.subscriptions, "subscription")].join(" · ");
  fill("links", [...links, ...remotes], "None.", (l) => [
    el("strong", "", l.interface ?? "remote"),
    el("span", `badge ${l.problem ? "bad" : "good"}`, l.problem ? "down" : "up"),
    el("div", "", l.domain),
    l.interface ? el("div", "", dim(l.addresses.filter((a) => !a.startsWith("fe80:")).join(", ")), dim(count(l.records, "record")))
      : dim(count(l.subscriptions, "upstream subscription")),
    l.problem && el("div", "dim bad", l.problem),
    l.reflectors && el("div", "dim warn", `${l.reflectors.join(", ")} reflects mDNS between the links, past all rules. Switch it off.`)]);
  byId("mirror-section").hidden = !mirrors.length;
  fill("mirrors", mirrors, "", (m) => [
    el("strong", "", m.local || "held back: a device on the link has the name"), dim(`on ${m.interface}`, `from ${m.source}`)]);
  fill("sessions", sessions, "No client is connected.", (s) => [
    el("strong", "", s.client), dim(s.tls ? "TLS" : "TCP", `since ${clock(s.since)}`),
    s.subscriptions.length && details(s.client + s.since, count(s.subscriptions.length, "subscription"), s.subscriptions)]);
  fill("events", events.slice(0, 30), "None yet.", (e) => [el("span", "dim", `${clock(e.time)} `), e.text]);
}

async function refreshServices() {
  const [found, hosts] = await Promise.all([get("services"), get("hosts")]);
  if (found) {
    services = found;
    drawServices();
  }
  if (hosts) fill("hosts", hosts, "None.", (h) => [el("strong", "", h.name), dim(h.addresses.join(", "), count(h.services, "service"))]);
}

// A tab that is out of sight stops asking, and the links fall silent again.
async function keep(refresh) {
  if (!document.hidden) await refresh().catch(() => setState("not reachable", "bad"));
  setTimeout(keep, 1000, refresh);
}

byId("search").addEventListener("input", drawServices);
keep(refreshDaemon);
keep(refreshServices);
