// Package nfd is the area of what makes a node look like NFD to its tools. mgmt serves the management
// protocol, whose encoding is in client/nfdproto because applications need it too.
//
// It may import face and the areas below that.
package nfd
