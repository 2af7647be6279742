// Package daemon runs one node on real sockets. Below it are the node's config, its keyfile, the
// directory's stores in dirstore, the admin server and logging.
//
// It may import web and the areas below that.
package daemon
