// A chat over State Vector Sync and its publish-subscribe layer, with one member at each node.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { consume } from "@ndn/endpoint";
import { Interest, Nack, Name } from "@ndn/packet";
import { DataArray } from "@ndn/repo-api";
import { SvPublisher, SvSubscriber, SvSync } from "@ndn/svs";
import { commandsAmong, Host, until } from "./host.js";

const oneSegment = 100;
const fiveSegments = 36_000;

class Member {
  // This maps the name of each publication that the member has fetched to its payload.
  fetched = new Map();
  errors = [];

  static async join(socket, id, group, topic) {
    const member = new Member();
    member.id = id;
    member.host = await Host.connect(socket);
    const { fw } = member.host;
    const sync = await SvSync.create({ fw, syncPrefix: group });
    member.publisher = new SvPublisher({ pOpts: { fw }, sync, id, store: new DataArray() });

    const subscriber = new SvSubscriber({ cOpts: { fw }, sync });
    subscriber.addEventListener("error", ({ detail }) => member.errors.push(detail.message));
    subscriber.subscribe(topic).addEventListener("update", ({ name, payload }) => {
      member.fetched.set(name.toString(), payload);
    });
    await member.host.registered();
    return member;
  }
}

// Has a member publish, and waits until each of the others has fetched the same bytes.
async function publish(author, members, name, size) {
  const payload = randomBytes(size);
  await author.publisher.publish(name, payload);
  const key = name.toString();
  for (const reader of members.filter((member) => member !== author)) {
    await until(() => reader.fetched.has(key), () => `${reader.id} to fetch ${name} from ${author.id}; its errors: [${reader.errors}]`);
    assert.ok(payload.equals(reader.fetched.get(key)), `${reader.id} got other bytes for ${name}`);
  }
}

// Has the others ask each member for names that it does not have, until the Interests expire. NDNts does
// the same when it reads past a publication's last segment. Several names give each node a turn as the
// RP, and the second reader comes while the nodes are still working for the first.
async function askInVain(members, group) {
  const ask = async (reader, name, delay) => {
    await sleep(delay);
    await assert.rejects(consume(new Interest(name, Interest.Lifetime(1500)), { fw: reader.host.fw }), /expire/);
  };
  const requests = [];
  for (const author of members) {
    const [first, second] = members.filter((member) => member !== author);
    for (const delay of [0, 50, 150, 250, 450, 650]) {
      for (const [i, readers] of [[first, second], [second, first]].entries()) {
        const name = author.id.append(...group.comps, `missing-${delay}-${i}`);
        requests.push(ask(readers[0], name, 0), ask(readers[1], name, delay));
      }
    }
  }
  await Promise.all(requests);
}

export async function chat({ prefix, group, nodes }) {
  const syncPrefix = new Name(group);
  const topic = new Name("/messages");
  const members = await Promise.all(nodes.map((socket, i) => Member.join(socket, new Name(`${prefix}/member${i}`), syncPrefix, topic)));

  // While the members take turns, no later sync Interest can make up for one that was lost.
  for (const size of [oneSegment, fiveSegments]) {
    for (const [i, author] of members.entries()) {
      await publish(author, members, topic.append(`${size}-bytes-by-${i}`), size);
    }
  }
  await Promise.all(members.map((author, i) => publish(author, members, topic.append(`together-${i}`), fiveSegments)));
  await askInVain(members, syncPrefix);

  // Silence must not make a node repeat a sync Interest, or refuse any Interest.
  const sent = members.flatMap(({ host }) => commandsAmong(host.sent, syncPrefix));
  for (const { id, host } of members) {
    const received = commandsAmong(host.received, syncPrefix);
    for (const name of received) {
      const count = (names) => names.filter((other) => other === name).length;
      assert.ok(count(received) <= count(sent), `${id} got ${count(received)} copies of a sync Interest, and ${count(sent)} were sent`);
    }
    const nacks = host.received.filter((packet) => packet instanceof Nack);
    assert.equal(nacks.length, 0, `${id} got ${nacks.length} Nacks, the first with reason ${nacks[0]?.reason} for ${nacks[0]?.interest.name}`);
  }
}
