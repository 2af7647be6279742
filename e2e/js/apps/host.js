// What the applications share: a connection to a forwarder, waiting, and the producer's key.
import { setTimeout as sleep } from "node:timers/promises";
import { Forwarder, FwPacket, ReadvertiseDestination } from "@ndn/fw";
import { ECDSA, generateSigningKey } from "@ndn/keychain";
import { enableNfdPrefixReg } from "@ndn/nfdmgmt";
import { UnixTransport } from "@ndn/node-transport";
import { Data, Interest, Name } from "@ndn/packet";

// This is how many milliseconds any step may take. It is less than the 27 to 33 s after which SVS
// repeats its state, so that a lost sync Interest fails a test.
export const patience = 15_000;

// Waits for a condition. The function `describe` says what is still missing if the wait fails.
export async function until(holds, describe) {
  const giveUp = performance.now() + patience;
  while (!holds()) {
    if (performance.now() > giveUp) {
      throw new Error(`gave up waiting for ${describe()}`);
    }
    await sleep(20);
  }
}

// A Host is what one application would have in a process of its own. Two hosts share no table, so every
// packet between them goes through the forwarders under test.
export class Host {
  fw = Forwarder.create();
  // These are the Interests, Data and Nacks that have crossed the socket.
  sent = [];
  received = [];
  #registration;

  static async connect(socket) {
    const host = new Host();
    const uplink = await UnixTransport.createFace({ fw: host.fw, l3: { local: true } }, socket);
    const record = (packets, verb) => ({ face, packet }) => {
      // NDNts also tells a face that an Interest has expired, which puts nothing on the socket.
      if (face === uplink && FwPacket.isEncodable(packet)) {
        packets.push(packet.l3);
        trace(socket, verb, packet.l3);
      }
    };
    host.fw.addEventListener("pkttx", record(host.sent, "sent"));
    host.fw.addEventListener("pktrx", record(host.received, "received"));
    host.#registration = enableNfdPrefixReg(uplink);
    return host;
  }

  // Waits until the forwarder has confirmed every prefix that the application has announced.
  async registered() {
    const isConfirmed = ([, { status }]) => status === ReadvertiseDestination.Status.ADVERTISED;
    await until(() => [...this.#registration.table].every(isConfirmed), () => "prefixes to be registered");
  }
}

// Returns the names of the Interests with parameters, which include all signed ones, under a prefix.
export function commandsAmong(packets, prefix) {
  const isCommand = (packet) => packet instanceof Interest && packet.appParameters && prefix.isPrefixOf(packet.name);
  return packets.filter(isCommand).map(({ name }) => name.toString());
}

// Returns the signer and verifier of the key that the directory lists, as a key of the given identity.
export function listedKey(identity, { pkcs8, spki }) {
  const importPkcs8 = [pkcs8, spki].map((text) => Uint8Array.from(Buffer.from(text, "base64")));
  return generateSigningKey(identity, ECDSA, { importPkcs8 });
}

function trace(socket, verb, packet) {
  const { name } = packet.interest ?? packet;
  if (!process.env.TRACE || !new Name(process.env.TRACE).isPrefixOf(name)) {
    return;
  }
  let text = `Nack ${name} reason=${packet.reason}`;
  if (packet instanceof Data) {
    text = `Data ${name} freshness=${packet.freshnessPeriod}`;
  } else if (packet instanceof Interest) {
    const { lifetime, canBePrefix, mustBeFresh } = packet;
    text = `Interest ${name} ${JSON.stringify({ lifetime, canBePrefix, mustBeFresh, hint: packet.fwHint?.delegations.join() })}`;
  }
  console.error(performance.now().toFixed(0), socket, verb, text);
}
