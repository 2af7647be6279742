// Command myicdnd is icdnd with one more strategy and one more cache policy.
package main

import (
	"example.com/myicdnd/randomevict"
	"example.com/myicdnd/roundrobin"

	"github.com/icdn-go/icdn/node"
)

func main() {
	node.Main(node.Strategy(roundrobin.Type()), node.CachePolicy(randomevict.Type()))
}
