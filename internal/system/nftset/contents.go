package nftset

import (
	"bytes"
	"slices"
)

// batchLen keeps a transaction well within a netlink attribute's 64 KiB, and within the socket's buffer.
const batchLen = 256

type element struct {
	references int32
	isHeld     bool // by the kernel
}

func (e element) isWanted() bool  { return e.references > 0 }
func (e element) isWaiting() bool { return e.isWanted() && !e.isHeld }

// contents are what one set should have, and what the kernel is believed to have.
type contents struct {
	name          Set
	elements      map[key]element
	held, waiting int
	// isKnown is set from when the set has been read until something fails.
	isKnown bool
	fault   error
	size    int // the most that it takes, or 0
	// witness is a held element whose absence shows that the set was emptied. It is
	// replaced only when the kernel has removed it for us, and so still had it.
	witness key
	queue   []key // to be settled
}

func (c *contents) put(k key, e element) {
	c.tally(c.elements[k], -1)
	c.tally(e, 1)
	if e == (element{}) {
		delete(c.elements, k)
	} else {
		c.elements[k] = e
	}
}

func (c *contents) tally(e element, by int) {
	switch {
	case e.isHeld:
		c.held += by
	case e.isWanted():
		c.waiting += by
	}
}

func (c *contents) count(k key, by int32) {
	e := c.elements[k]
	e.references += by
	c.put(k, e)
}

func (c *contents) setHeld(k key, isHeld bool) { c.put(k, element{c.elements[k].references, isHeld}) }

func (c *contents) hasRoom() bool { return c.size == 0 || c.held < c.size }

// outOfLine returns those of keys that the kernel must add or remove, each once.
func (c *contents) outOfLine(keys []key) []key {
	keys = slices.DeleteFunc(keys, func(k key) bool { return c.elements[k].isWanted() == c.elements[k].isHeld })
	slices.SortFunc(keys, func(a, b key) int { return bytes.Compare(a[:], b[:]) })
	return slices.Compact(keys)
}

// settle returns the transaction that brings keys in line, and takes it as done. It
// renews by removing and adding, as before Linux 6.12 adding again keeps the old timeout.
func (c *contents) settle(keys []key) (remove, add []key) {
	for _, k := range keys {
		if c.elements[k].isHeld {
			remove = append(remove, k)
			c.setHeld(k, c.elements[k].isWanted())
		}
	}
	for _, k := range keys {
		if e := c.elements[k]; e.isHeld || e.isWanted() && c.hasRoom() {
			add = append(add, k)
			c.setHeld(k, true)
		}
	}
	c.keepWitness()
	return remove, add
}

func (c *contents) keepWitness() {
	if c.held == 0 || c.elements[c.witness].isHeld {
		return
	}
	for k, e := range c.elements {
		if e.isHeld {
			c.witness = k
			return
		}
	}
}

// lose forgets what the kernel has.
func (c *contents) lose(fault error) {
	c.isKnown, c.fault, c.queue = false, fault, nil
	if c.held == 0 {
		return
	}
	for k := range c.elements {
		c.setHeld(k, false)
	}
}

func (c *contents) learn(size int, held []key) {
	c.isKnown, c.size = true, size
	for _, k := range held {
		c.setHeld(k, true)
	}
	c.keepWitness()
}

// enqueue replaces the queue.
func (c *contents) enqueue(isDue func(element) bool) {
	c.queue = make([]key, 0, len(c.elements))
	for k, e := range c.elements {
		if isDue(e) {
			c.queue = append(c.queue, k)
		}
	}
}

func (c *contents) dequeue() []key {
	n := min(batchLen, len(c.queue))
	batch := c.queue[:n]
	c.queue = c.queue[n:]
	if len(c.queue) == 0 {
		c.queue = nil // lets go of the array
	}
	return batch
}
