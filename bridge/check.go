package bridge

// A client resolves a service in order to use it, and Apple's never says when
// that fails. So a resolve has a service that has been silent checked.

// A checker is a [Watch] on a service that can have that done, at its own rate.
type checker interface{ Check() }

func check(w Watch) {
	if c, ok := w.(checker); ok {
		c.Check()
	}
}

func (v *view) check() {
	if v.visible == 0 {
		return
	}
	for _, in := range v.inputs {
		check(in.watch)
	}
}
