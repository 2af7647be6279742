// Command icdnd is an NDN forwarder that joins with others into a content delivery network.
package main

import "github.com/icdn-go/icdn/node"

func main() { node.Main() }
