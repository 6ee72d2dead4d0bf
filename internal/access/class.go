package access

import (
	"fmt"
	"net/netip"

	"github.com/sdproxy/sdproxy/lookup"
)

// A Classifier sorts clients into classes that see the same, so that they can
// share answers. The zero value knows of no difference between hosts.
type Classifier struct {
	Machine *Machine
	groups  []Group
	added   map[string]bool
	byLink  bool
}

// AddRules makes the classes tell apart all clients that rules do.
func (c *Classifier) AddRules(rules []Rule) {
	for i := range rules {
		if rules[i].Shared {
			c.AddLinks()
		} else {
			c.add(rules[i].group())
		}
	}
}

// AddNetworks does the same for [Machine.IsWithin].
func (c *Classifier) AddNetworks(networks []netip.Prefix) { c.add(Group{Networks: networks}) }

// AddLinks does the same for [Machine.LinkOf].
func (c *Classifier) AddLinks() { c.byLink = true }

func (c *Classifier) add(g Group) {
	if c.added == nil {
		c.added = map[string]bool{}
	}
	if key := fmt.Sprint(g); !c.added[key] {
		c.added[key], c.groups = true, append(c.groups, g)
	}
}

// AppendClass appends all that the decisions take from client. It does not allocate.
func (c *Classifier) AppendClass(key []byte, client lookup.Client) []byte {
	if len(c.groups) == 0 && !c.byLink {
		return append(key, byte(client.Role))
	}
	const perByte, bitsEach = 4, 2
	for i, g := range c.groups {
		if i%perByte == 0 {
			key = append(key, 0)
		}
		key[len(key)-1] |= byte(g.membership(client)) << (i % perByte * bitsEach)
	}
	place := c.Machine.place(client)
	key = append(key, byte(client.Role), byte(place))
	if c.byLink || place != atItsAddress || client.Role == lookup.WholeLink {
		arrived, belongs := c.Machine.linksOf(client)
		key = append(append(append(key, arrived...), 0), belongs...)
	}
	return key
}
