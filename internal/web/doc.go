// Package web is the area of the services that a node of a CDN runs beside its forwarder. The HTTP gateway has
// its clients' connections in front, its rules in httpcache, its bodies in chunks and its client for web servers
// in webserver. Beside it are purge, and DNS in idns. They are applications of their own node through inproc,
// and talk to other nodes through mesh.
//
// It may import nfd and the areas below that. The daemon hands it its settings and loggers.
package web
