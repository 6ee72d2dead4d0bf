package bridge

// A client resolves a service in order to use it, and Apple's never says when
// that fails. So a resolve has a service that has been silent checked.

func check(w Watch) {
	if c, ok := w.(Checker); ok {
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
