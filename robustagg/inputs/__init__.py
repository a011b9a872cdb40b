"""Users' containers in, one immutable `Round` out; and the way back."""
