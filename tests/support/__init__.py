"""Problems, exact solutions and checks that several test modules share."""
