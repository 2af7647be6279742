// Package core puts one node together without any I/O. The daemon drives it with sockets and the
// testbed with an event queue. Below it, link is the part of a link's work that needs no socket,
// which faces, clients and the simulation share.
//
// It may import the plug-ins, cdn, verify, the other exported packages and support.
package core
