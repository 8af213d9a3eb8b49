"use strict";
// Everything from the server goes in as text nodes: a key must never become markup.

const $ = (id) => document.getElementById(id);

function make(namespace, tag, attributes, children) {
  const node = document.createElementNS(namespace, tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name === "style") Object.assign(node.style, value);
    else if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => make("http://www.w3.org/1999/xhtml", tag, attributes, children);
const svg = (tag, attributes, ...children) => make("http://www.w3.org/2000/svg", tag, attributes, children);

// show makes parent's children like the given ones. It keeps the nodes that it can, and with them a selection or the focus.
function show(parent, ...children) {
  children.forEach((child, i) => {
    const old = parent.childNodes[i];
    if (!old) parent.append(child);
    else if (old.nodeType === Node.ELEMENT_NODE && old.cloneNode().isEqualNode(child.cloneNode())) show(old, ...child.childNodes);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}
const note = (text) => html("p", { class: "muted" }, text);

function size(n) {
  const power = Math.min(Math.floor(Math.log2(Math.max(n, 1)) / 10), 5);
  const scaled = n / 1024 ** power;
  return `${scaled.toFixed(power > 0 && scaled < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}
const percent = (share, digits = 1) => (Number.isFinite(share) ? `${(100 * share).toFixed(digits)}%` : "–");
const count = (n) => n.toLocaleString("en");
const hitRate = (s) => (s.tier1.hits + s.tier2.hits) / (s.tier1.hits + s.tier1.misses);

const offload = (s) => (s.tier1.hit_bytes + s.tier1.miss_bytes + (s.cluster?.sent_bytes ?? 0) > 0 ? s.tier3.offload : NaN);
const milliseconds = (seconds) => `${Math.round(seconds * 1000)} ms`;
const fragment = (name) => new URLSearchParams(location.hash.slice(1)).get(name);

// A daemon that is paused accepts connections, and never answers.
const patience = 4000;

async function get(path) {
  const token = sessionStorage.getItem("token");
  const reply = await fetch(path, { headers: token ? { Authorization: `Bearer ${token}` } : {}, signal: AbortSignal.timeout(patience) });
  if (!reply.ok) throw Object.assign(new Error((await reply.text()).trim()), { status: reply.status });
  return reply.json();
}

function meter(colour, used, total, marks, caption) {
  const at = (n) => `${Math.min((100 * n) / (total || 1), 100)}%`;
  return [
    html("span", { class: "big" }, size(used)),
    html("span", { class: "muted" }, ` of ${size(total)} · ${percent(used / total, 0)}`),
    html("div", { class: `meter ${colour}` }, html("div", { style: { width: at(used) } }),
      ...marks.map((mark) => html("i", { style: { left: at(mark) } }))),
    note(caption),
  ];
}

function drawTiers(s) {
  for (const [name, colour] of [["tier1", "one"], ["tier2", "two"]]) {
    const t = s[name];
    show($(name), ...meter(colour, t.used_bytes, t.capacity_bytes, [],
      `${count(t.hits)} hits · ${count(t.evictions)} evictions · ${size(t.pinned_bytes)} pinned`));
  }
  show($("disk"), ...s.admission.disks.flatMap((disk, _, all) => {
    const marks = [disk.low_bytes, disk.high_bytes, disk.flood_bytes];
    const [low, high, flood] = marks.map((mark) => percent(mark / disk.total_bytes, 0));
    return meter({ normal: "good", low: "warn", slow: "warn" }[disk.state] ?? "bad", disk.used_bytes, disk.total_bytes, marks,
      `${all.length > 1 ? `${disk.dir} · ` : ""}${disk.state} · low ${low}, high ${high}, flood ${flood}`);
  }));
}

const row = (tag, cells) => html("tr", {}, ...cells.map((text) => html(tag, {}, text)));

function drawFleet({ cluster, tier3 }) {
  $("fleet").hidden = !cluster?.members;
  if ($("fleet").hidden) return;
  show($("peers"), html("span", { class: "big" }, size(cluster.received_bytes)),
    html("span", { class: "muted" }, ` from peers, and ${size(tier3.downloaded_bytes)} from the origins`),
    note(`${count(cluster.members.length)} members · ${size(cluster.sent_bytes)} sent · ${count(cluster.errors)} of ${count(cluster.requests)} requests failed`));
  show($("members"), html("thead", {}, row("th", ["Member", "Address", "State"])),
    html("tbody", {}, ...cluster.members.map((m) => row("td", [m.self ? `${m.name} (this node)` : m.name, m.address, m.state]))));
}

function drawOrigins(origins = []) {
  const problem = (o) => (o.failing ? `${o.last_error}. ${o.remedy}` : "");
  show($("origins"), html("thead", {}, row("th", ["Origin", "State", "Requests", "Errors", "Cause and remedy"])),
    html("tbody", {}, ...origins.map((o) => row("td", [o.name,
      html("span", { class: o.failing ? "bad" : "good" }, o.failing ? "failing" : "answering"), count(o.requests), count(o.errors), problem(o)]))));
}

function drawUse({ fronts = {}, prefetch, catalog }) {
  show($("fronts"), html("thead", {}, row("th", ["Front", "Requests", "Sent", "Received", "Refused", "Errors"])),
    html("tbody", {}, ...Object.entries(fronts).map(([name, f]) =>
      row("td", [name, count(f.requests), size(f.sent_bytes), size(f.received_bytes), count(f.refusals), count(f.errors)]))));
  show($("ahead"), ...meter("good", prefetch.used_bytes, prefetch.bytes, [], `${size(prefetch.wasted_bytes)} evicted unread`));
  show($("catalog"), html("span", { class: "big" }, percent(catalog.hits / (catalog.hits + catalog.misses))),
    note(`${count(catalog.hits)} hits · ${count(catalog.misses)} misses`));
}

const legend = (items) => html("div", { class: "legend" },
  ...items.map(([colour, label]) => html("span", {}, html("i", { class: `swatch ${colour}` }), label)));

// drawLines plots each series' value over the steps between samples.
function drawLines(id, timeline, series, format, fixedTop) {
  const steps = timeline.slice(1).map((now, i) => {
    const then = timeline[i], time = Date.parse(now.time);
    return { time, seconds: (time - Date.parse(then.time)) / 1000, delta: (field) => now[field] - then[field] };
  }).filter((step) => step.seconds >= 1);
  if (steps.length < 2) return show($(id), note("Collecting samples…"));

  const width = $(id).clientWidth, left = 72, top = 8, bottom = 120;
  const values = series.map((s) => steps.map(s.value));
  const most = fixedTop ?? 2 ** Math.ceil(Math.log2(Math.max(1024, ...values.flat())));
  const first = steps[0].time, span = steps.at(-1).time - first;
  const x = (time) => left + ((time - first) / span) * (width - left - 2);
  const y = (value) => bottom - (value / most) * (bottom - top);
  const path = (line) => line.map((value, i) => (Number.isFinite(value)
    ? `${Number.isFinite(line[i - 1]) ? "L" : "M"}${x(steps[i].time)},${y(value)}h0` : "")).join("");
  show($(id),
    svg("svg", { height: 140, role: "img", "aria-label": series.map((s) => s.label).join(" and ") },
      ...[0, most / 2, most].flatMap((v) => [
        svg("line", { x1: left, x2: width, y1: y(v), y2: y(v) }),
        svg("text", { x: left - 6, y: y(v) + 4, "text-anchor": "end" }, format(v))]),
      svg("text", { x: left, y: 136 }, span < 90e3 ? `${Math.round(span / 1e3)} s ago` : `${Math.round(span / 6e4)} min ago`),
      svg("text", { x: width, y: 136, "text-anchor": "end" }, "now"),
      ...series.map((s, i) => svg("path", { class: s.colour, d: path(values[i]) }))),
    legend(series.map((s, i) => [s.colour, `${s.label} ${format(values[i].at(-1))}`])));
}

function drawTimeline(timeline) {
  const reads = (step) => step.delta("tier1_hits") + step.delta("tier2_hits") + step.delta("misses");
  drawLines("hits", timeline, [
    { label: "bytes not from the origin", colour: "good", value: (step) => Math.max(1 - step.delta("downloaded_bytes") / (step.delta("read_bytes") || NaN), 0) },
    { label: "reads from memory", colour: "one", value: (step) => step.delta("tier1_hits") / reads(step) },
    { label: "from memory or disk", colour: "two", value: (step) => 1 - step.delta("misses") / reads(step) },
  ], (share) => percent(share, 0), 1);
  drawLines("traffic", timeline, [
    { label: "down", colour: "one", value: (step) => step.delta("downloaded_bytes") / step.seconds },
    { label: "refetched", colour: "warn", value: (step) => step.delta("refetched_bytes") / step.seconds },
    { label: "up", colour: "two", value: (step) => step.delta("uploaded_bytes") / step.seconds },
  ], (rate) => `${size(rate)}/s`);
}

function drawCurve(points = []) {
  if (points.length === 0) return show($("curve"), note("Too few different stored blocks have been read for an estimate."));
  const slot = $("curve").clientWidth / points.length, bottom = 120;
  show($("curve"),
    svg("svg", { height: 140, role: "img", "aria-label": "estimated hit ratio by capacity" }, ...points.flatMap((p, i) => {
      const height = p.hit_ratio * (bottom - 18), x = (i + 0.5) * slot;
      return [
        svg("rect", { class: p.scale === 1 ? "two" : "three", x: x - slot / 4, y: bottom - height, width: slot / 2, height, rx: 3 }),
        svg("text", { class: "value", x, y: bottom - height - 5, "text-anchor": "middle" }, percent(p.hit_ratio, 0)),
        svg("text", { x, y: 136, "text-anchor": "middle" }, size(p.capacity_bytes))];
    })),
    legend([["two", "estimated hit ratio today"], ["three", "at other sizes"]]));
}

const nameOf = (s) => (s.prefix ? `${s.origin}/${s.prefix}` : s.origin);
const columns = [
  ["Shard", nameOf, (name) => html("a", { href: `#${new URLSearchParams({ shard: name })}` }, name)],
  ["Offload", offload, percent],
  ["Tier1", (s) => s.tier1.used_bytes, size],
  ["Tier2", (s) => s.tier2.used_bytes, size],
  ["Hit rate", hitRate, percent],
  ["Misses", (s) => s.tier2.misses, count],
  ["Downloaded", (s) => s.tier3.downloaded_bytes, size],
  ["Refetched", (s) => s.tier3.refetched_bytes, size],
  ["Origin p99", (s) => s.tier3.latency.p99_seconds, milliseconds],
  ["Errors", (s) => s.tier3.errors, count],
];
const sort = { column: 5, descending: true };
let shards = [];

let order = new Map(); // from a shard's name to its row

function drawShards() {
  const key = (s) => columns[sort.column][1](s) || 0;
  // Rows stay where they are while someone is pointing at them, or has selected some of their text.
  const selection = getSelection(), inUse = $("shards").querySelector("tbody:hover") || (!selection.isCollapsed && $("shards").contains(selection.anchorNode));
  if (inUse && order.size > 0) shards.sort((a, b) => (order.get(nameOf(a)) ?? order.size) - (order.get(nameOf(b)) ?? order.size));
  else shards.sort((a, b) => (key(a) < key(b) ? -1 : key(a) > key(b) ? 1 : 0) * (sort.descending ? -1 : 1));
  order = new Map(shards.map((s, i) => [nameOf(s), i]));

  const heading = ([label], column) => {
    const sorted = column === sort.column;
    const click = () => {
      Object.assign(sort, { column, descending: column === sort.column ? !sort.descending : column > 0 });
      order.clear();
      drawShards();
      $("shards").querySelectorAll("button")[column].focus({ preventScroll: true });
    };
    return html("th", sorted ? { "aria-sort": sort.descending ? "descending" : "ascending" } : {},
      html("button", { click }, label, sorted ? (sort.descending ? " ▾" : " ▴") : ""));
  };
  const wanted = $("filter").value.trim().toLowerCase(), found = shards.filter((s) => nameOf(s).toLowerCase().includes(wanted));
  $("shown").textContent = `${count(found.length)} of ${count(shards.length)}`;
  show($("shards"), html("thead", {}, html("tr", {}, ...columns.map(heading))),
    html("tbody", {}, ...found.map((s) => row("td", columns.map(([, value, format]) => format(value(s)))))));
}

// drawShard shows the page of the shard that the address names, in place of the node's.
function drawShard() {
  const name = fragment("shard"), s = shards.find((s) => nameOf(s) === name);
  $("node").hidden = !($("shard").hidden = name === null);
  show($("shard-name"), new Text(name ?? ""));
  if (!s) return show($("shard-figures"), note("This node has no such shard now."));
  const { commits } = s;
  show($("shard-figures"), html("table", {}, html("tbody", {}, ...[
    ...columns.slice(1).map(([label, value, format]) => [label, format(value(s))]),
    ["Files", count(s.tier3.files)], ["Pinned", size(s.tier2.pinned_bytes)], ["Evictions from tier2", count(s.tier2.evictions)],
    ["Requests to the origin", count(s.tier3.requests)], ["Uploaded", size(s.tier3.uploaded_bytes)],
    ...(commits.role ? [["Role", commits.role], ["Generation", count(commits.generation ?? 0)], ["Waiting for upload", size(commits.pending_bytes)],
      ["Commit p99", milliseconds(commits.latency.p99_seconds)], ["Replica lag", milliseconds(commits.lag_seconds)]] : []),
  ].map((cells) => row("td", cells)))));
}

async function drawFile() {
  const path = fragment("file");
  if (!path) return show($("file"));
  try {
    const f = await get(`stats/files/${path.split("/").map(encodeURIComponent).join("/")}`);
    if (path !== fragment("file")) return;
    const total = f.blocks.reduce((sum, run) => sum + run.count, 0), per = Math.max(Math.ceil(total / 1024), 1);
    const cells = new Array(Math.ceil(total / per)).fill(3), counts = [0, 0, 0, 0];
    let at = 0;
    for (const run of f.blocks) {
      for (let i = Math.floor(at / per); i * per < at + run.count; i++) cells[i] = Math.min(cells[i], run.tier);
      counts[run.tier] += run.count;
      at += run.count;
    }
    const colours = ["", "one", "two", "three"];
    show($("file"),
      note([`${f.origin}/${f.key}`, size(f.size), `${size(per * f.block_size)} a square`, f.pinned && "pinned", f.committed && "committed"].filter(Boolean).join(" · ")),
      html("div", { class: "blocks" }, ...cells.map((tier, i) => html("i", { class: colours[tier], title: `block ${i * per}: tier${tier}` }))),
      legend(["in memory", "on disk", "only at the origin"].map((where, i) => [colours[i + 1], `${count(counts[i + 1])} ${where}`])));
  } catch (error) {
    if (path === fragment("file")) show($("file"), html("p", { class: "bad" }, error.message));
  }
}

function setHealth(colour, text, detail) {
  Object.assign($("health"), { className: `badge ${colour}`, textContent: text });
  show($("summary"), new Text(detail));
}

function askForToken(refusal) {
  $("login").hidden = false;
  $("refusal").textContent = refusal;
}

let answered; // when the daemon last did

function drawFailure(error) {
  const needsToken = error.status === 401 || (error.status === 403 && sessionStorage.getItem("token"));
  if (needsToken && sessionStorage.getItem("token")) askForToken(`That token was refused: ${error.message}`);
  else if (needsToken) $("login").hidden = false;
  if (needsToken) sessionStorage.removeItem("token");
  const cause = error.status ? error.message : error.name === "TimeoutError" ? "the daemon does not answer" : "the daemon cannot be reached";
  document.body.classList.add("stale");
  setHealth("bad", needsToken ? "needs a token" : answered ? "stale" : "no answer",
    answered ? `figures as of ${answered.toLocaleString()} · ${cause}` : cause);
}

let refreshes = 0; // only the latest may draw: an earlier one may have gone without the token

async function refresh() {
  const turn = ++refreshes;
  try {
    const replies = await Promise.all(["stats", "stats/health", "stats/shards"].map(get));
    if (turn === refreshes) await draw(...replies);
  } catch (error) {
    if (turn === refreshes) drawFailure(error);
  }
}

async function draw(node, health, allShards) {
  shards = allShards;
  answered = new Date();
  document.body.classList.remove("stale");
  $("login").hidden = true;
  setHealth(...(health.advice.length ? ["warn", "needs attention"] : ["good", "healthy"]),
    `${Number.isNaN(offload(node)) ? "no reads yet" : `the origin was spared ${percent(offload(node))} of the bytes read · ${percent(hitRate(node))} of reads hit`}` +
    ` · files: ${count(node.tier3.files)}`);
  show($("advice"), ...health.advice.map((line) => html("li", {}, line)));
  drawShard();
  drawTiers(node);
  drawUse(node);
  drawOrigins(node.origins);
  drawFleet(node);
  drawTimeline(health.timeline);
  drawCurve(node.hit_ratio_curve);
  drawShards();
  await drawFile();
}

function onSubmit(id, action) {
  $(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}
onSubmit("login", () => {
  const token = $("token").value.replace(/^[\s"'‘’“”„«»\u200b]+|[\s"'‘’“”„«»\u200b]+$/g, "");
  if (!/^[ -~]+$/.test(token)) return askForToken("A token has only ASCII characters. Paste it again, with nothing around it.");
  sessionStorage.setItem("token", token);
  refresh();
});
onSubmit("inspect", () => {
  location.hash = new URLSearchParams({ file: $("path").value.trim() });
});
$("filter").addEventListener("input", drawShards);
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
$("path").value = fragment("file") ?? "";
(async function poll() {
  if (!document.hidden) await refresh();
  setTimeout(poll, 3000);
})();
