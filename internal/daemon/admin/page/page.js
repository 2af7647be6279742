// The live page. Everything from the node is put into the document as text, never as markup.

/**
 * @typedef {{name: string, alive: boolean, face: number, rtt_ms: number, hot: string[]}} Peer
 * @typedef {{name: string, partitions: string[], location?: number[]}} Site
 * @typedef {{id: number, remote: string, upstream: boolean, bytes_in: number, bytes_out: number}} Face
 * @typedef {{remote: string, node: string, up: boolean, congestion_control: string, rtt_ms: number, rate_mbps: number,
 *   sent: number, loss_percent: number}} Link
 * @typedef {{bytes: number, capacity_bytes: number, policy: string, hits: number, misses: number,
 *   queue_bytes?: Record<string, number>}} Cache
 * @typedef {{name: string, version: string, uptime_seconds: number, faces: number, pit_entries: number, cache: Cache,
 *   peers: Peer[], hot: string[], answer_bytes: Record<string, number>, nodes: Site[], face_list: Face[], links: Link[]}} Overview
 * @typedef {{content: string, strategy: string, rps: string[], hot: string[], origins: string[], local_route?: string,
 *   ranking: {upstream: string, role: string, cost_ms: number, reason: string}[]}} Whereabouts
 * @typedef {[label: string, colour: string, value: number]} Share
 * @typedef {(face: number) => {inward: number, outward: number}} Rates
 */

const [blue, orange, green, pink, sky, red, grey] = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#888"];
const partitionColours = [blue, green, orange, pink, sky];
const historySeconds = 120;
const averageOver = 10;
/** @type {Overview[]} */
let history = [];

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} tag @param {Partial<HTMLElement>} properties @param {(Node | string)[]} children */
function html(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {(Node | string)[]} children */
function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power > 0 && value < 10 ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {number[]} values */
const sum = (values) => values.reduce((a, b) => a + b, 0);

/** @param {string} label @param {string} colour */
function key(label, colour) {
  const swatch = html("i");
  swatch.style.background = colour;
  return html("span", {}, swatch, label);
}

/** @param {string[]} headings @param {(Node | string)[][]} rows @param {string} whenEmpty */
function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return html("p", { className: "empty" }, whenEmpty);
  const head = html("tr", {}, ...headings.map((heading) => html("th", {}, heading)));
  return html("table", {}, head, ...rows.map((row) => html("tr", {}, ...row.map((cell) => html("td", {}, cell)))));
}

/** @param {string} id @param {Share[]} shares @param {number} whole */
function drawBar(id, shares, whole) {
  const parts = shares.map(([, colour, value]) => {
    const part = html("div");
    Object.assign(part.style, { background: colour, width: `${(100 * value) / Math.max(whole, 1)}%` });
    return part;
  });
  const legend = shares.map(([label, colour, value]) => key(`${label} ${size(value)}`, colour));
  byId(id).replaceChildren(html("div", { className: "bar" }, ...parts), html("p", { className: "legend" }, ...legend));
}

/** Places nodes by their locations if all have distinct ones, and else on an ellipse. @param {Site[]} sites */
function place(sites) {
  const located = sites.every((site) => site.location) && new Set(sites.map((site) => String(site.location))).size === sites.length;
  const points = sites.map(({ location = [] }, i) => {
    const angle = (2 * Math.PI * i) / sites.length;
    return located ? [location[1], -location[0]] : [-Math.cos(angle), Math.sin(angle)];
  });
  /** @param {number} axis @param {number} from @param {number} length */
  const scale = (axis, from, length) => {
    const values = points.map((point) => point[axis]);
    const [least, span] = [Math.min(...values), Math.max(...values) - Math.min(...values)];
    return values.map((value) => from + length * (span > 1e-6 ? (value - least) / span : 0.5));
  };
  const [xs, ys] = [scale(0, 40, 440), scale(1, 28, 195)];
  return new Map(sites.map((site, i) => [site.name, { x: xs[i], y: ys[i] }]));
}

/** @param {Overview} now @param {Rates} rates */
function drawMap(now, rates) {
  const sites = now.nodes.length > 0 ? now.nodes : [{ name: now.name, partitions: [] }];
  const partitions = [...new Set(sites.flatMap((site) => site.partitions))];
  /** @param {string} name */
  const colourOf = (name) => partitionColours[partitions.indexOf(name) % partitionColours.length] ?? grey;
  const places = place(sites);
  const origin = { x: 260, y: 275 };
  const self = places.get(now.name) ?? origin;
  /** @param {{x: number, y: number}} to @param {number[]} faces */
  const flow = (to, faces) => {
    const rate = sum(faces.map((face) => rates(face).inward + rates(face).outward));
    const width = 1 + Math.min(Math.max(Math.log2(rate / 4096), 0), 11);
    return svg("line", { class: "flow", x1: self.x, y1: self.y, x2: to.x, y2: to.y, "stroke-width": width }, svg("title", {}, `${size(rate)}/s`));
  };
  const originFaces = now.face_list.filter((face) => face.upstream && !now.peers.some((peer) => peer.face === face.id));
  const flows = now.peers.filter((peer) => peer.alive).map((peer) => flow(places.get(peer.name) ?? self, [peer.face]));
  if (originFaces.length > 0) {
    flows.push(flow(origin, originFaces.map((face) => face.id)), svg("rect", { x: origin.x - 8, y: origin.y - 8, width: 16, height: 16, fill: red }),
      svg("text", { x: origin.x + 14, y: origin.y + 4 }, "origins"));
  }
  const marks = sites.map((site) => {
    const { x, y } = places.get(site.name) ?? self;
    const peer = now.peers.find((other) => other.name === site.name);
    const state = site.name === now.name ? "self" : peer === undefined ? "far" : peer.alive ? "alive" : "down";
    const note = { self: "this node", far: "in another partition", alive: `${peer?.rtt_ms} ms away`, down: "down" }[state];
    const dot = svg("circle", { class: state, cx: x, cy: y, r: sites.length > 40 ? 4 : 9, fill: colourOf(site.partitions[0]) });
    const label = sites.length > 40 && state === "far" ? "" : site.name + (state === "down" ? " (down)" : "");
    return svg("g", {}, svg("title", {}, `${site.name}: ${note}`), dot, svg("text", { x, y: y - 14, "text-anchor": "middle" }, label));
  });
  byId("map").replaceChildren(...flows, ...marks);
  byId("map-legend").replaceChildren(...partitions.slice(0, 10).map((name) => key(name, colourOf(name))),
    html("span", {}, "Thicker lines carry more. Faded nodes are not this one's neighbours."));
}

/** @type {[string, string, (o: Overview) => [part: number, whole: number]][]} */
const ratios = [
  ["cache hit ratio", blue, (o) => [o.cache.hits, o.cache.hits + o.cache.misses]],
  ["origin offload", green, (o) => [sum(Object.values(o.answer_bytes)) - (o.answer_bytes.origin ?? 0), sum(Object.values(o.answer_bytes))]],
];

function drawHistory() {
  const latest = history[history.length - 1].uptime_seconds;
  const grid = [0, 50, 100].flatMap((percent) => {
    const y = 160 - 1.5 * percent;
    return [svg("line", { class: "grid", x1: 38, x2: 520, y1: y, y2: y }), svg("text", { class: "axis", x: 0, y: y + 4 }, `${percent}%`)];
  });
  const lines = ratios.map(([label, colour, read]) => {
    let [path, pen, last] = ["", "M", "no traffic"];
    history.forEach((sample, i) => {
      const [now, before] = [read(sample), read(history[Math.max(i - averageOver, 0)])];
      const ratio = (now[0] - before[0]) / (now[1] - before[1]);
      const known = Number.isFinite(ratio);
      if (known) path += `${pen}${518 - (480 * (latest - sample.uptime_seconds)) / historySeconds} ${160 - 150 * ratio}h0`;
      [pen, last] = known ? ["L", `${Math.round(100 * ratio)}%`] : ["M", "no traffic"];
    });
    return [svg("path", { d: path, fill: "none", stroke: colour, "stroke-width": 2.5, "stroke-linecap": "round" }), key(`${label}: ${last}`, colour)];
  });
  byId("history").replaceChildren(...grid, ...lines.map(([line]) => line));
  byId("history-legend").replaceChildren(...lines.map(([, legend]) => legend), html("span", {}, `each over ${averageOver} s`));
}

/** @param {Overview} now */
function drawHot(now) {
  /** @type {Map<string, string[]>} */
  const holders = new Map();
  for (const node of [now, ...now.peers]) {
    for (const name of node.hot) holders.set(name, [...(holders.get(name) ?? []), node.name]);
  }
  const rows = [...holders].map(([name, nodes]) => [name, nodes.join(", ")]);
  byId("hot").replaceChildren(table(["content", "hot at"], rows, "Nothing is hot. A content becomes so after two reads."));
}

/** @param {Link[]} links */
function drawLinks(links) {
  const rows = links.map((link) => [
    link.node || "–",
    link.rtt_ms > 0 ? `${link.rtt_ms.toFixed(1)} ms` : "–",
    link.sent > 0 ? `${link.rate_mbps.toFixed(1)} Mbit/s` : "–",
    link.sent > 0 ? `${link.loss_percent.toFixed(2)}%` : "–",
    link.up ? link.congestion_control || "–" : "not connected",
    link.remote,
  ]);
  byId("links").replaceChildren(table(["node", "RTT", "rate", "loss", "congestion control", "address"], rows, "There is none to another forwarder."));
}

/** @param {Overview} now */
function draw(now) {
  history = [...history.filter((old) => old.uptime_seconds < now.uptime_seconds && old.uptime_seconds > now.uptime_seconds - historySeconds), now];
  const before = history[Math.max(history.length - 1 - averageOver / 2, 0)];
  /** @type {Rates} */
  const rates = (id) => {
    const [is, was] = [now, before].map((sample) => sample.face_list.find((face) => face.id === id) ?? { bytes_in: 0, bytes_out: 0 });
    const seconds = Math.max(now.uptime_seconds - before.uptime_seconds, 1);
    return { inward: (is.bytes_in - was.bytes_in) / seconds, outward: (is.bytes_out - was.bytes_out) / seconds };
  };
  const alive = now.peers.filter((peer) => peer.alive).length;
  document.title = `${now.name} · iCDN`;
  byId("name").textContent = now.name;
  byId("summary").replaceChildren(`${alive} of ${now.peers.length} neighbours alive · ${now.faces} faces · ${now.pit_entries} pending Interests`);
  drawMap(now, rates);
  drawHistory();
  const { own_cache = 0, hot_node = 0, rp = 0, origin = 0 } = now.answer_bytes;
  drawBar("answers", [["own cache", blue, own_cache], ["hot node", sky, hot_node], ["RP", green, rp], ["origin", red, origin]], own_cache + hot_node + rp + origin);
  const queues = now.cache.queue_bytes;
  byId("cache-title").textContent = `Cache: ${size(now.cache.bytes)} of ${size(now.cache.capacity_bytes)}, ${now.cache.policy}`;
  drawBar("queues", queues ? [["RP", green, queues.rp], ["HOT", orange, queues.hot], ["COLD", sky, queues.cold], ["STALE", grey, queues.stale]]
    : [["used", blue, now.cache.bytes]], now.cache.capacity_bytes);
  drawHot(now);
  drawLinks(now.links);
  byId("faces").replaceChildren(table(["id", "to", "in", "out"], now.face_list.map((face) => [
    String(face.id), now.peers.find((peer) => peer.face === face.id)?.name ?? face.remote, `${size(rates(face.id).inward)}/s`, `${size(rates(face.id).outward)}/s`,
  ]), "There are none."));
}

/** @param {string} path */
async function fetchJSON(path) {
  // A page opened as user:token@host may not use relative URLs.
  const response = await fetch(location.origin + location.pathname + path, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/** @param {Whereabouts} found */
function explain(found) {
  if (found.local_route !== undefined) return [html("p", {}, `The FIB has a route for ${found.local_route}, so ${found.strategy} forwards it there.`)];
  if (found.origins.length === 0) return [html("p", {}, `No origin in the directory and no route serves ${found.content}.`)];
  const hot = found.hot.length > 0 ? `It is hot at ${found.hot.join(", ")}.` : "It is hot nowhere.";
  const rows = found.ranking.map((r) => [r.upstream, r.role, `${r.cost_ms.toFixed(2)}\u00a0ms`, r.reason]);
  const placed = found.strategy === "c-strategy" ? `It hashes to ${found.rps.join(", ")}. ${hot} ` : "";
  return [
    html("p", {}, `${placed}If this node's cache lacks ${found.content}, ${found.strategy} asks, in this order:`),
    table(["upstream", "role", "cost", "why"], rows, found.origins.join(", ")),
  ];
}

/** @param {unknown} error @param {string} lead */
const trouble = (error, lead = "") => html("span", { className: "trouble" }, lead + (error instanceof Error ? error.message : String(error)));

byId("locate").addEventListener("submit", async (event) => {
  event.preventDefault();
  const query = /** @type {HTMLInputElement} */ (byId("query")).value.trim();
  byId("location").replaceChildren(...(await fetchJSON(`api/locate?name=${encodeURIComponent(query)}`).then(explain, (error) => [html("p", {}, trouble(error))])));
});

async function poll() {
  await fetchJSON("api/overview").then(draw, (error) => byId("summary").replaceChildren(trouble(error, "The node does not answer: ")));
  setTimeout(poll, 1000);
}
poll();
