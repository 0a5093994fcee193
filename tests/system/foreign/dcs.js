// A control system on another OPC UA stack, for the interoperability tests. Loopback only.
//
//   node dcs.js SETTINGS.json
//
// It is as awkward as the real ones that users report: one security mode, a log-in, Float tags, tiny
// operation limits, and no timestamps on writes. The last of these, and `ceiling`, are our imitation;
// the rest is enforced by node-opcua itself. It prints one JSON line for each happening, and takes
// lines {"id", "value", "status"} on standard input to change a tag at its source.
"use strict";
const { readFileSync } = require("node:fs");
const { createInterface } = require("node:readline");
const opcua = require("node-opcua");

const settings = JSON.parse(readFileSync(process.argv[2], "utf8"));
const report = (event, fields) => console.log(JSON.stringify({ event, ...fields }));

function serve(space, parent, { id, type, value, writable, ceiling }) {
  const accessLevel = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const array = Array.isArray(value);
  const variable = space.addVariable({
    nodeId: id, browseName: id.slice(2), componentOf: parent, dataType: type,
    valueRank: array ? 1 : -1, accessLevel, userAccessLevel: accessLevel,
  });
  const arrayType = array ? opcua.VariantArrayType.Array : opcua.VariantArrayType.Scalar;
  const set = (next, status = "Good") =>
    variable.setValueFromSource({ dataType: type, arrayType, value: next }, opcua.StatusCodes[status]);
  set(value);

  const original = variable.writeAttribute;
  variable.writeAttribute = (context, request, done) => {
    const { value: variant, sourceTimestamp, serverTimestamp } = request.value;
    const plain = (held) => (ArrayBuffer.isView(held) ? [...held] : held);
    const seen = { id, value: plain(variant.value), before: plain(variable.readValue().value.value) };
    const answer = (error, status) => {
      report("write", { ...seen, status: status?.name });
      done(error, status);
    };
    if (sourceTimestamp || serverTimestamp) return answer(null, opcua.StatusCodes.BadWriteNotSupported);
    if (ceiling !== undefined) variant.value = Math.min(variant.value, ceiling);
    return original.call(variable, context, request, answer);
  };
  return set;
}

(async () => {
  const store = (name, trusting) =>
    new opcua.OPCUACertificateManager({
      rootFolder: `${settings.folder}/${name}`, automaticallyAcceptUnknownCertificate: trusting,
    });
  const server = new opcua.OPCUAServer({
    host: "127.0.0.1", hostname: "127.0.0.1", port: settings.port,
    registerServerMethod: opcua.RegisterServerMethod.HIDDEN,
    securityModes: [opcua.MessageSecurityMode[settings.mode]],
    securityPolicies: settings.policies.map((name) => opcua.SecurityPolicy[name]),
    allowAnonymous: false,
    userManager: { isValidUser: (name, password) => name === settings.user && password === settings.password },
    serverCertificateManager: store("server", settings.trusting),
    userCertificateManager: store("users", false),
    serverCapabilities: { maxSessions: 2, operationLimits: { maxNodesPerRead: 4, maxNodesPerWrite: 2 } },
  });
  await server.initialize();
  const { addressSpace } = server.engine;
  const space = addressSpace.registerNamespace(settings.namespace);
  const unit = space.addObject({ browseName: "Unit", organizedBy: addressSpace.rootFolder.objects });
  const setters = Object.fromEntries(settings.tags.map((tag) => [tag.id, serve(space, unit, tag)]));
  await server.start();
  createInterface({ input: process.stdin })
    .on("line", (line) => {
      const { id, value, status } = JSON.parse(line);
      setters[id](value ?? NaN, status);
      report("set", { id });
    })
    .on("close", () => process.exit(0));
  report("ready", { certificate: server.certificateFile });
})();
