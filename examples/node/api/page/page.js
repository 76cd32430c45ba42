// Text from the chain or from peers enters the page only as text nodes, never as markup.
"use strict";

const $ = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) => fill(document.createElementNS($("dag").namespaceURI, tag), attributes, children);

// Numbers come in quotes, since JavaScript's lose digits past 2^53.
async function get(path) {
  const response = await fetch(`${path}${path.includes("?") ? "&" : "?"}numbers=quoted`);
  const reply = await response.json();
  if (!response.ok) throw Object.assign(new Error(reply.error), { status: response.status });
  return reply;
}

const whole = (n) => BigInt(n).toLocaleString("en");
const link = (kind, name) => html("a", { href: `#${kind}/${name}` }, name);

function rate(perSecond) {
  const step = Math.max(0, Math.min(6, Math.floor(Math.log10(perSecond) / 3)));
  return `${Number((perSecond / 1000 ** step).toPrecision(3))} ${["", "k", "M", "G", "T", "P", "E"][step]}H/s`;
}

let shownProblems = "";
function showProblems(problems) {
  if (shownProblems === JSON.stringify(problems)) return;
  shownProblems = JSON.stringify(problems);
  $("problems").replaceChildren(...problems.map((p) =>
    html("p", { class: "problem" }, html("b", {}, p.detail), html("br", {}), p.remedy)));
}

function showStatus(status) {
  document.title = `${status.name || "Mazzaroth"} node`;
  for (const [id, text] of Object.entries({
    name: status.name || "Mazzaroth",
    version: status.version + (status.catching_up ? ", catching up" : ""),
    size: whole(status.size),
    confirmed: whole(status.confirmed_size),
    "block-rate": `${Number(Number(status.block_rate).toPrecision(3))} /s`,
    hashrate: rate(Number(status.hashrate)),
    bpd: Number(status.bpd).toFixed(1),
    mempool: whole(status.mempool),
    "peer-count": status.peers,
  })) $(id).textContent = text;
  showProblems(status.problems);
}

function showPeers({ peers }) {
  const row = (p) => html("tr", { title: [p.id, p.agent, p.error].filter(Boolean).join("\n") },
    html("td", {}, `…${p.id.slice(-8)}`),
    html("td", {}, (p.address ?? "").split("/p2p/")[0]),
    html("td", { class: p.state === "ok" ? "good" : p.state === "connecting" ? "" : "bad" }, p.state),
    html("td", {}, p.size ? whole(p.size) : ""));
  $("peers").replaceChildren(...(peers.length ? peers.map(row) : [html("tr", {}, html("td", { colspan: 4 }, "none"))]));
}

// layOut puts each block in a column to the right of its parents, with the head chain
// in row 0. Where the order has a gap, the stretch after it starts further on.
function layOut({ blocks, confirmed }, room) {
  const at = new Map(), heights = [];
  let floor = 0, gap = null, last = null;
  for (const block of blocks) {
    if (block.role !== "unordered") {
      if (last !== null && !gap && Number(block.position) > last + 1) {
        gap = { column: heights.length, from: last };
        floor = heights.length + 4;
      }
      last = Number(block.position);
    }
    // A block whose parents are out of sight goes at the right edge of what is drawn so far.
    const columns = block.parents.map((p) => at.get(p)?.column).filter((c) => c >= floor);
    const earliest = columns.length ? Math.max(...columns) + 1 : Math.max(floor, heights.length - 1);
    const column = Math.max(earliest, (at.get(confirmed)?.column ?? -1) + 1); // Only confirmed blocks stand left of the line.
    heights[column] ??= 0;
    const k = block.role === "chain" ? 0 : ++heights[column];
    at.set(block.hash, { block, column, row: k % 2 ? -(k + 1) / 2 : k / 2, after: gap !== null });
  }
  // Make the latest fit, by leaving out the start of the last stretch.
  const excess = gap ? Math.max(0, heights.length - room) : 0;
  for (const [hash, place] of at) {
    if (place.after && (place.column -= excess) < floor) at.delete(hash);
  }
  if (gap) {
    const shown = [...at.values()].filter((p) => p.block.role !== "unordered" && Number(p.block.position) > gap.from);
    gap.blocks = last - gap.from - shown.length;
  }
  return { at, gap, columns: heights.length - excess };
}

function showDAG(dag) {
  const { width, height } = $("dag").getBoundingClientRect();
  const { at, gap, columns } = layOut(dag, Math.max(30, Math.floor(width / 22)));
  const places = [...at.values()];
  const step = Math.min(44, (width - 16) / Math.max(1, columns)), side = Math.max(3, Math.min(15, step * 0.55));
  const rowStep = Math.min(34, (height / 2 - 30) / Math.max(1, ...places.map((p) => Math.abs(p.row))));
  const x = (column) => 8 + (column + 0.5) * step, y = (row) => height / 2 + 8 + row * rowStep;
  const back = [], edges = [], chain = [], boxes = [];

  const point = at.get(dag.confirmed);
  if (point) {
    const edge = x(point.column + 0.5);
    back.push(svg("rect", { class: "settled", width: edge, height }),
      svg("line", { class: "point", x1: edge, x2: edge, y2: height }),
      svg("text", { class: "point", x: edge + 6, y: 14 }, `◂ confirmed up to position ${whole(point.block.position)}`));
  }
  if (gap) {
    back.push(svg("line", { x1: x(gap.column), x2: x(gap.column + 3), y1: y(0), y2: y(0) }),
      svg("text", { x: x(gap.column + 1.5), y: y(0) - 10 }, `${whole(gap.blocks)} more`));
  }
  for (const { block, column, row, after } of places) {
    block.parents.forEach((hash, i) => {
      const parent = at.get(hash);
      if (!parent || parent.after !== after) return;
      const [x1, y1, x2, y2] = [x(parent.column), y(parent.row), x(column), y(row)];
      const onChain = i === 0 && block.role === "chain";
      (onChain ? chain : edges).push(svg("path", {
        class: onChain ? "chain" : "", d: `M${x1} ${y1}C${(x1 + x2) / 2} ${y1} ${(x1 + x2) / 2} ${y2} ${x2} ${y2}`,
      }));
    });
    const title = `${block.hash.slice(0, 20)}…\n${block.role}${block.role === "unordered" ? "" : `, position ${block.position}`}`;
    boxes.push(svg("a", { href: `#block/${block.hash}` }, svg("title", {}, title),
      svg("rect", { class: block.role, x: x(column) - side / 2, y: y(row) - side / 2, width: side, height: side, rx: side / 4 })));
  }
  $("dag").replaceChildren(...back, ...edges, ...chain, ...boxes);
}

function standing(s) {
  if (!s.ordered) return "not in the order";
  return `${s.final ? "final" : s.confirmed ? "confirmed" : "not confirmed yet"}, with ${whole(s.confirmations)} confirmations`;
}

const list = (items, most = 20) => items.length > most ? [...items.slice(0, most), html("span", {}, `and ${items.length - most} more`)] : items;

function describeBlock(b) {
  const extra = new TextDecoder().decode(Uint8Array.from(atob(b.header.extra ?? ""), (c) => c.charCodeAt(0)));
  const time = new Date(Number(b.header.time ?? 0));
  return ["Block", {
    hash: b.hash,
    position: b.ordered && `${whole(b.position)}, ${b.via === b.hash ? "on the head chain" : "merged"}`,
    standing: standing(b),
    time: time > 0 && time.toISOString(),
    parents: list((b.header.parents ?? []).map((p) => link("block", p))),
    miner: link("account", b.miner_checksummed),
    "state root": b.header.state_root,
    extra,
    transactions: b.transaction_ids.length ? list(b.transaction_ids.map((id) => link("transaction", id))) : "none",
  }];
}

const lookUps = {
  block: async (hash) => describeBlock(await get(`blocks/${hash}`)),
  position: async (position) => describeBlock(await get(`order/${position}`)),
  async transaction(id) {
    const fate = await get(`transactions/${id}`);
    if (fate.outcome === "unknown") throw Object.assign(new Error("This node knows no such transaction."), { status: 404 });
    const { entries = [], fee } = fate.ordered ? await get(`transactions/${id}/entries`).catch(() => ({})) : {};
    const moves = (key) => list(entries.filter((e) => e[key] !== "0").map((e) => html("span", {}, whole(e[key]), link("account", e.address))));
    return ["Transaction", {
      ID: id, outcome: fate.outcome, block: fate.block && link("block", fate.block), standing: fate.ordered && standing(fate),
      pays: moves("pays"), receives: moves("receives"), fee: fee && whole(fee),
    }];
  },
  async account(address) {
    const a = await get(`accounts/${address}`);
    const unused = a.balance === "0" && a.nonce === "0" && a.minimum === "0";
    return ["Account", {
      address: a.checksummed, balance: whole(a.balance), nonce: whole(a.nonce),
      "least amount": a.minimum !== "0" && whole(a.minimum), "as of": link("block", a.block),
      note: unused && "Nothing is known under this name: no account, block or transaction.",
    }];
  },
  async find(text) {
    if (/^\d{1,20}$/.test(text)) return this.position(text);
    if (!/^[0-9a-f]{64}$/i.test(text)) throw new Error("Give 64 hex digits, or a position in the order.");
    for (const kind of ["block", "transaction"]) {
      try {
        return await this[kind](text);
      } catch (error) {
        if (error.status !== 404 && error.status !== 410) throw error;
      }
    }
    return this.account(text);
  },
};

async function lookUp() {
  const asked = location.hash, [, kind, name] = asked.match(/^#(\w+)\/(.+)$/) ?? [];
  let content = [];
  if (Object.hasOwn(lookUps, kind)) {
    try {
      const [title, fields] = await lookUps[kind](encodeURIComponent(name));
      const rows = Object.entries(fields).filter(([, value]) => value && value.length !== 0)
        .map(([label, value]) => html("tr", {}, html("th", {}, label), html("td", {}, ...[value].flat())));
      content = [html("h2", {}, title), html("table", {}, html("tbody", {}, ...rows))];
    } catch (error) {
      content = [html("h2", {}, "Not found"), html("p", { class: "bad" }, error.message)];
    }
  }
  if (asked !== location.hash) return;
  $("result").replaceChildren(...content);
  $("result").hidden = content.length === 0;
}

let paused = false, pressed = false;
async function refresh() {
  try {
    const [status, peers, dag] = await Promise.all([get("status"), get("peers"), get("dag?count=140")]);
    showStatus(status);
    showPeers(peers);
    if (!paused && !pressed) showDAG(dag); // Drawing anew in mid-click would lose the click.
  } catch (error) {
    showProblems([{ detail: "The node does not answer.", remedy: error.message }]);
  }
}

async function keepFresh() {
  await refresh();
  const again = () => document.hidden ? setTimeout(again, 500) : keepFresh();
  setTimeout(again, 500);
}

$("search").addEventListener("submit", (event) => {
  event.preventDefault();
  const hash = `#find/${encodeURIComponent($("query").value.trim())}`;
  if (location.hash === hash) lookUp();
  else location.hash = hash;
});
$("pause").addEventListener("click", () => {
  paused = !paused;
  $("pause").textContent = paused ? "Go on" : "Pause";
  $("pause").setAttribute("aria-pressed", paused);
});
$("dag").addEventListener("pointerdown", () => pressed = true);
for (const type of ["pointerup", "pointercancel"]) addEventListener(type, () => pressed = false);
addEventListener("hashchange", lookUp);
lookUp();
keepFresh();
